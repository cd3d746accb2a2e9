"""Whether torch can compute on the GPU that this process was given."""


def gpu_fault() -> str | None:
    """Ray also counts Apple's and AMD's GPUs, and torch may be a CPU build or lack the card's
    architecture."""
    import torch

    try:
        if not torch.cuda.is_available():
            return f"torch {torch.__version__} finds no CUDA or ROCm device"
        ones = torch.ones(2, 2, device="cuda")
        (ones @ ones).exp().sum().item()
    except Exception as error:  # drivers and builds each fail in their own way
        return str(error).strip().splitlines()[0]
    return None
