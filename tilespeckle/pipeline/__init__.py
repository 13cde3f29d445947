"""The steps of a tile, from stored numbers to filtered values, and the record of how they were done."""
