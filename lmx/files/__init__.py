"""Reading tables as people save them. The public name is `lmx.read_table`."""
