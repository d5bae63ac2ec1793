import subprocess
import sys

CHECK = """
import gc, sys
from lodlearn.cli.process import import_lightning, tune_memory
tune_memory()
import_lightning()
assert gc.isenabled() and "lightning" in sys.modules and "scipy.stats" not in sys.modules
import scipy
assert scipy.signal.convolve([1, 1], [1, 1]).tolist() == [1, 2, 1]
"""


def test_lightning_is_imported_without_scipy_signal_which_stays_usable():
    subprocess.run([sys.executable, "-c", CHECK], check=True)
