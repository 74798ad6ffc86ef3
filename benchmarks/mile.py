"""Runs MILE for `benchmarks.full_batches`, in an environment that has sklearn-contrib-bde, which pins its own BlackJAX.

python mile.py DATA.npz OUTPUTS.npy SETTINGS_AS_JSON
"""

import json
import sys

import numpy as np


def main(data_path: str, outputs_path: str, settings: str) -> None:
    from bde import BdeRegressor

    data = np.load(data_path)
    regressor = BdeRegressor(**json.loads(settings))
    regressor.fit(x=data["x"], y=data["y"][:, None])
    outputs = np.asarray(regressor.predict(data["test"], raw=True))
    np.save(outputs_path, outputs.reshape(-1, *outputs.shape[2:]))


if __name__ == "__main__":
    main(*sys.argv[1:])
