"""`python -m kept.training.dagger MODEL` once trained a driving gate. Scripts that still run it go on."""

import sys

if __name__ == "__main__":
    print("Nothing to train: a KEPT model drives with the head that it plans with.", file=sys.stderr)
