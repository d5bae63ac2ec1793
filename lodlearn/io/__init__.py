"""Reading and writing files. `reading.py` leads a file through the folders, in this order:

`formats` and `tables` turn bytes into named arrays, `files` opens and joins them, `interpretation` decides what each
variable and axis means, and `assembly` puts them on a grid. A resistivity survey goes through `surveys` instead.
"""
