"""The agent, under the name that vLLM imports.

This folder, and nothing else of ours, goes on vLLM's PYTHONPATH. Its parent would put our vllm.py before
the real one, and the folder above that our versions of the libraries.
"""

from importlib.machinery import SourceFileLoader
from pathlib import Path

_source = Path(__file__).parents[1] / "agent.py"
exec(SourceFileLoader(__name__, str(_source)).get_code(__name__) or "")
