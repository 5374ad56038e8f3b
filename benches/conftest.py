import os

# A single thread makes the timings independent of the load on the other cores.
os.environ["RAYON_NUM_THREADS"] = "1"
