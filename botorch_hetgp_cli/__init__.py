"""The command `hetgp`. It stands outside the library, so that its help need not import torch."""
