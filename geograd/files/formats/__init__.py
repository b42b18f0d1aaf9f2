"""Files of images or arrays. Each module has a `FORMAT`, which `opening.py` lists."""
