"""The only code that knows of lanes, blocks and meshes."""
