"""What becomes of the packets that were sent."""

from torch import Tensor

from unfolded_amp.metrics.own import Value, ratios

PACKET_RATES = ("packets_lost", "packets_wrong", "bit_error_rate")
GOODPUT = "goodput"
PACKET_COLUMNS = (*PACKET_RATES, GOODPUT)


def packet_values(
    delivered: Tensor, bits: Tensor, active: Tensor, sent: Tensor, uses: Tensor | int
) -> dict[str, list[Value]]:
    """From [B, K] and [B, K, bits] as decoded, and as sent. The `uses` take in the pilots'."""
    errors, length = (bits != sent).sum(-1), sent.shape[-1]
    right = delivered & active & (errors == 0)
    pairs = (
        (active & ~right, active),
        ((delivered & ~right).sum(-1), active.sum(-1).clamp_min(1)),  # a silent frame counts too
        (errors * active, length * active),
        (length * right.sum(-1), uses),
    )
    return {name: ratios(*pair) for name, pair in zip(PACKET_COLUMNS, pairs, strict=True)}
