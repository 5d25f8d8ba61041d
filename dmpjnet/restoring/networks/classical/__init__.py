"""Fill and denoise a series from its own statistics, with no learned weights.

Arrays here are (node, time), with NaN for gaps. Every sensor has at least one reading.
"""
