"""The thresholds of the restoring pipelines, in one class for each rule.

None is in the data's units, except those for missing-value codes. A *step size* is a sensor's usual
change from one reading to the next, and *std* is its standard deviation.
"""
