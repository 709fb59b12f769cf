"""The benchmark's figures, as a Markdown table and as a plot."""

import os
import platform

import numpy as np


def setting():
    import jax

    device = jax.devices()[0]
    return (
        f"{device.device_kind} ({platform.machine()}, {os.cpu_count()} CPU cores), "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def _peers(result):
    own = ("group", "label", "kfjax")
    return {name: entry for name, entry in result.items() if name not in own}


def why_untimed(entry):
    if "difference" in entry:
        return f"DIFFERS by {entry['difference']:.2g} of the largest value"
    return f"timed out at {entry['timeout']:.0f} s" if "timeout" in entry else "not installed"


def disagrees(entry):
    return "difference" in entry and "first" not in entry


def any_disagree(results):
    return any(disagrees(entry) for result in results for entry in _peers(result).values())


def agreement(results):
    def verdict(entry):
        return f"agrees to {entry['difference']:.1e}" if "first" in entry else why_untimed(entry)

    return "\n".join(
        f"{result['label']}: {name} {verdict(entry)}"
        for result in results
        for name, entry in _peers(result).items()
    )


def median(entry):
    return np.median(entry["seconds"])


def milliseconds(entry):
    """The median in ms, with half the interquartile range."""
    if "seconds" not in entry:
        return why_untimed(entry)
    low, high = np.percentile(entry["seconds"], [25, 75])
    spread = f" ±{(high - low) / 2 / median(entry):.0%}" if len(entry["seconds"]) > 1 else ""
    return f"{float(f'{1e3 * median(entry):.3g}'):,g}{spread}"


def ratio(result):
    """How many times faster kfjax is than the fastest peer that finished."""
    times = [median(entry) for entry in _peers(result).values() if "seconds" in entry]
    return min(times) / median(result["kfjax"]) if times else None


def markdown(rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def table(results):
    headings = ["work", "kfjax, ms", "peer", "peer, ms", "ratio", "first call, s"]
    rows = [[*headings, "peak memory, MB", "cores"], ["---"] * 8]
    for result in results:
        ours = result["kfjax"]
        cores = f"{ours['cores']:.1f}" if "cores" in ours else ""
        for name, peer in (_peers(result) or {"": {}}).items():
            firsts = [f"{e['first']:.1f}" for e in (ours, peer) if "first" in e and cores]
            memories = [f"{e['memory'] / 1e6:.0f}" for e in (ours, peer) if "memory" in e]
            if result["group"] == "scaling":
                memories = [f"{memories[0]} (process: {ours['process_memory'] / 1e6:.0f})"]
            gain = f"{median(peer) / median(ours):.3g}×" if "seconds" in peer else ""
            times = [milliseconds(ours), name, milliseconds(peer) if name else ""]
            extras = [" / ".join(firsts), " / ".join(memories), cores]
            rows.append([result["label"], *times, gain, *extras])
    return markdown(rows)


def plot(results, path):
    from matplotlib import pyplot

    shown = [r for r in results if ratio(r) and r["group"] in ("headline", "nonlinear")][::-1]
    if not shown:
        return
    figure, ax = pyplot.subplots(figsize=(7.5, 0.3 * len(shown) + 1.2), layout="constrained")
    labels, ratios = [r["label"] for r in shown], [ratio(r) for r in shown]
    ax.plot(ratios, labels, "o", color="#0072B2")
    for label, value in zip(labels, ratios, strict=True):
        ax.annotate(f"{value:.1f}×", (value, label), (7, -3), textcoords="offset points", size=8)
    ax.set(
        xscale="log",
        xlim=(min(1, min(ratios) / 2), 2 * max(1, *ratios)),
        xlabel="times faster than the fastest peer",
    )
    ax.set_title(setting(), fontsize="medium")
    ax.grid(axis="y", alpha=0.2)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
