PointCloud=None
