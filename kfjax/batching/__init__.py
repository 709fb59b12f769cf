"""The only code that knows of lanes, blocks, chunks and meshes."""
