"""Files and the screen: case files, meshes, results and pictures."""
