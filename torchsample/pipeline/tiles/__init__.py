"""Work on a cloud in pieces.

A *chunk* is a run of rows, in the order of the file (``chunks.py``). A *tile* is a box in space
(``partition.py``). Thinning and transfer sort chunks into tiles on disk (``disk.py``). Sampling and
reconstruction hold the cloud in memory, and work on *windows*: a tile with the points around it
(``windows.py``). An executor runs one job for each tile, here or on Dask (``executors.py``).
No tile holds two clouds of a stack: ``stacks.py`` sorts them apart first.
"""
