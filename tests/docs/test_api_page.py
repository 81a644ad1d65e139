import re

import gbm_tailored as gt

from ..helpers import ROOT


def test_the_api_page_lists_each_public_name_once():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    listed = re.findall(r"^::: gbm_tailored\.(\S+)", page, re.M)
    # Reading the source spares the import of PyTorch, which may be absent.
    torch_exports = re.search(r"^__all__ = (.*)", (ROOT / "gbm_tailored" / "torch.py").read_text(), re.M)[1]
    public = [
        *gt.__all__,
        *(f"dask.{name}" for name in gt.dask.__all__),
        *(f"torch.{name}" for name in re.findall(r"\w+", torch_exports)),
    ]
    assert sorted(listed) == sorted(public)
