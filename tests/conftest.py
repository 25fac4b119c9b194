"""Settings for the whole suite."""

import os

from hypothesis import settings

from wpar.runtime import default_to_one_thread

default_to_one_thread()
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")

# Tests that run inside somebody's job must not take its ranks, array task or time limit for theirs.
for name in [name for name in os.environ if name.startswith("SLURM_")]:
    del os.environ[name]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
