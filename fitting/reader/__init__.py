"""Tables as people save them: bytes become cells, cells get a layout, and columns become numbers."""
