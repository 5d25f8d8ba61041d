"""Every threshold by which the restoring pipelines decide, with its unit and its reason.

Each class gathers those of one rule. None is in the data's units, bar the customary codes and
angles. A *step size* is a sensor's usual change from one reading to the next
(`screening.runs.step_size`), and *std* is its standard deviation.
"""
