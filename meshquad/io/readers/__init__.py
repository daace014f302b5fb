"""A reader for each format. Each takes a `Source` and fills a `MeshBuilder`.

meshio, gmsh and VTK each misread some valid files, and on damaged ones they hang, crash or allocate what a header
claims. So the common formats are parsed here, with NumPy, and the libraries that remain run in a child process.
"""
