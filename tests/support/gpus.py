"""A stand-in for `nvidia-smi`. No GPU takes part in any test."""

GIB = 2**30

_SCRIPT = """#!/bin/sh
case "$1" in
  --query-gpu=index,compute_cap) printf '%s\\n' {capabilities} ;;
  *) printf '%s\\n' {rows} ;;
esac
"""


def card(total_gib, used_gib=0, driver="580.65.06", capability="9.0"):
    """A size that is a string, such as [N/A], is printed as it is."""
    known = not isinstance(total_gib, str)
    memory = f"{round(total_gib * 1024)}, {round((total_gib - used_gib) * 1024)}" if known else None
    return f"Stand-in, {driver}, {memory or f'{total_gib}, {total_gib}'}", capability


def install_nvidia_smi(folder, *cards):
    rows = " ".join(f"'{at}, GPU-{at}0c0ffee, {row}'" for at, (row, _) in enumerate(cards))
    capabilities = " ".join(f"'{at}, {capability}'" for at, (_, capability) in enumerate(cards))
    (folder / "nvidia-smi").write_text(_SCRIPT.format(rows=rows, capabilities=capabilities))
    (folder / "nvidia-smi").chmod(0o755)
