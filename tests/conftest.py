import pytest
import torch

# The suite runs one worker per core, and small tensors gain nothing from more threads.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def no_margins(monkeypatch):
    """Audits leave out their search for margins, which takes seconds. Its own tests override this."""
    monkeypatch.setattr("sdpi_rl.auditing.margins.search._EFFORTS", ())
