"""Put new pixels into the bytes of an image file, one module for each format.

An encoder makes only the pixels' own blocks. All others, known or not, are copied.
"""
