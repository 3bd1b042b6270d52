"""Usage: mostly_peer.py REAL.parquet SYNTHETIC.parquet MINUTES. Prints the processor time of the fit.

It runs in an environment of its own: `mostlyai-engine` and torch's CPU build, less torchvision and torchaudio.
"""

import sys
import time
import warnings
from types import SimpleNamespace

import pandas as pd
from mostlyai.engine import TabularARGN
from mostlyai.engine._tabular import training

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    training.time = SimpleNamespace(time=time.process_time)  # or a busy machine would cut its training short
    real = pd.read_parquet(sys.argv[1])
    model = TabularARGN(max_training_time=float(sys.argv[3]), device="cpu", random_state=0)
    started = time.process_time()
    model.fit(real)
    seconds = time.process_time() - started
    model.sample(len(real), device="cpu").to_parquet(sys.argv[2])
    print(seconds)
