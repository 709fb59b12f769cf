/* A floor for a filter with a Q for each run: the least arithmetic, and no checks.
 *
 * Each lane of a vector holds a run, the matrices stay in the cache, and products go by tiles that
 * stay in registers. The update is the short form: with S = L L' and W = P H' / L',
 * x += W (L \ (y - H x)) and P -= W W'. Compile it with -DN=states -DM=sensors.
 */
#include <math.h>
#include <stdlib.h>

#if defined(__AVX512F__)
enum { LANES = 8, TILE = 4 };
#elif defined(__AVX__)
enum { LANES = 4, TILE = 3 };
#else
enum { LANES = 2, TILE = 3 };
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH(index, count) for (int index = 0; index < (count); index++)

typedef double Lanes __attribute__((vector_size(8 * LANES)));

/* A matrix by rows: one that the runs share, or else each run's own. */
typedef struct {
    const double *shared;
    const Lanes *own;
    int is_shared;
} Operand;

/* result = start + sign * left right'. Every member but the pointers is known when compiling. */
typedef struct {
    Lanes *result;
    const Lanes *start;
    Operand left, right;
    int rows, columns, inner, has_start, symmetric;
    double sign;
} Product;

typedef struct {
    Lanes P[N * N], Q[N * N], FP[N * N], W[N * M], HP[M * N], L[M * M], R[M * M];
    Lanes predicted[N], filtered[N], whitened[M], reciprocals[M];
} Filter;

/* Subtracting zero, unlike adding it, changes no number, and so compiles to nothing. */
INLINE Lanes spread(double value) { return value - (Lanes){0}; }
INLINE Operand shared(const double *matrix) { return (Operand){.shared = matrix, .is_shared = 1}; }
INLINE Operand own(const Lanes *matrix) { return (Operand){.own = matrix}; }
INLINE Lanes entry(Operand a, int at) { return a.is_shared ? spread(a.shared[at]) : a.own[at]; }

INLINE void multiply_tile(Product p, int top, int height, int first, int width) {
    Lanes sums[TILE][TILE] = {0};
    EACH(k, p.inner) EACH(i, height) EACH(j, width)
        sums[i][j] += entry(p.left, (top + i) * p.inner + k)
                      * entry(p.right, (first + j) * p.inner + k);
    EACH(i, height) EACH(j, width) {
        int at = (top + i) * p.columns + first + j;
        Lanes value = p.has_start ? p.start[at] + p.sign * sums[i][j] : sums[i][j];
        p.result[at] = value;
        if (p.symmetric && first != top) p.result[(first + j) * p.columns + top + i] = value;
    }
}

/* A symmetric result is found up to the diagonal, and mirrored. */
INLINE void multiply_rows(Product p, int top, int height) {
    int whole = p.symmetric ? top : p.columns / TILE * TILE;
    for (int first = 0; first < whole; first += TILE) multiply_tile(p, top, height, first, TILE);
    multiply_tile(p, top, height, whole, p.symmetric ? height : p.columns % TILE);
}

INLINE void multiply(Product p) {
    int whole = p.rows / TILE * TILE;
    for (int top = 0; top < whole; top += TILE) multiply_rows(p, top, TILE);
    multiply_rows(p, whole, p.rows % TILE);
}

INLINE void multiply_plain(Lanes *result, Operand left, Operand right, int rows, int columns) {
    multiply((Product){.result = result, .left = left, .right = right,
                       .rows = rows, .columns = columns, .inner = N});
}

INLINE void add_symmetric(Lanes *result, const Lanes *start, double sign, Operand left,
                          Operand right, int size, int inner) {
    multiply((Product){.result = result, .start = start, .has_start = 1, .sign = sign,
                       .left = left, .right = right, .symmetric = 1,
                       .rows = size, .columns = size, .inner = inner});
}

/* Cholesky's factor of S takes its place. Only the reciprocals of the diagonal are kept. */
INLINE void factorise(Lanes *L, Lanes *reciprocals) {
    EACH(j, M) for (int i = j; i < M; i++) {
        Lanes rest = L[i * M + j];
        EACH(k, j) rest -= L[i * M + k] * L[j * M + k];
        if (i > j) {
            L[i * M + j] = rest * reciprocals[j];
        } else {
            EACH(lane, LANES) rest[lane] = sqrt(rest[lane]);
            reciprocals[j] = 1 / rest;
        }
    }
}

/* These rows are divided by L' together, so that their sums do not wait for each other. */
INLINE void whiten(const Filter *f, Lanes *rows, int height) {
    EACH(j, M) {
        Lanes rest[TILE];
        EACH(i, height) rest[i] = rows[i * M + j];
        EACH(k, j) EACH(i, height) rest[i] -= rows[i * M + k] * f->L[j * M + k];
        EACH(i, height) rows[i * M + j] = rest[i] * f->reciprocals[j];
    }
}

/* f->whitened holds the reading at first. */
INLINE void update(Filter *f, const double *H) {
    multiply_plain(f->HP, shared(H), own(f->P), M, N);
    add_symmetric(f->L, f->R, 1, own(f->HP), shared(H), M, N);
    factorise(f->L, f->reciprocals);
    EACH(i, N) EACH(j, M) f->W[i * M + j] = f->HP[j * N + i];
    EACH(tile, N / TILE) whiten(f, f->W + tile * TILE * M, TILE);
    whiten(f, f->W + N / TILE * TILE * M, N % TILE);
    add_symmetric(f->P, f->P, -1, own(f->W), own(f->W), N, M);

    multiply((Product){.result = f->whitened, .start = f->whitened, .has_start = 1, .sign = -1,
                       .left = shared(H), .right = own(f->predicted),
                       .rows = M, .columns = 1, .inner = N});
    whiten(f, f->whitened, 1);
    multiply((Product){.result = f->filtered, .start = f->predicted, .has_start = 1, .sign = 1,
                       .left = own(f->W), .right = own(f->whitened),
                       .rows = N, .columns = 1, .inner = M});
}

INLINE void predict(Filter *f, const double *F) {
    multiply_plain(f->predicted, shared(F), own(f->filtered), N, 1);
    multiply_plain(f->FP, shared(F), own(f->P), N, N);
    add_symmetric(f->P, f->Q, 1, own(f->FP), shared(F), N, N);
}

/* The filtered means, (runs, steps, N). It returns 0 if there was no memory to work in. */
int filter(long runs, long steps, const double *m0, const double *P0, const double *F,
           const double *H, const double *R, const double *Q, const double *y, double *means) {
    Filter *f = aligned_alloc(sizeof(Lanes), sizeof(Filter));
    if (!f) return 0;
    EACH(i, M * M) f->R[i] = spread(R[i]);
    for (long first = 0; first < runs; first += LANES) {
        long run[LANES]; /* spare lanes repeat the last run */
        EACH(lane, LANES) run[lane] = first + lane < runs ? first + lane : runs - 1;
        EACH(i, N) f->predicted[i] = spread(m0[i]);
        EACH(i, N * N) f->P[i] = spread(P0[i]);
        EACH(i, N * N) EACH(lane, LANES) f->Q[i][lane] = Q[run[lane] * N * N + i];
        EACH(t, steps) {
            EACH(j, M) EACH(lane, LANES) f->whitened[j][lane] = y[(run[lane] * steps + t) * M + j];
            update(f, H);
            EACH(lane, LANES) EACH(i, N)
                means[(run[lane] * steps + t) * N + i] = f->filtered[i][lane];
            predict(f, F);
        }
    }
    free(f);
    return 1;
}
