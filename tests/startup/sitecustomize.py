"""On the path of every Python that a test starts.

Importing PyTorch, MLflow or Prefect makes millions of objects that live until the end. Looking among them for garbage,
as they are made and again at exit, takes a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
