"""What is odd about a capture, or was assumed, where no other reading is better supported."""

from collections.abc import Iterator

from unfolded_amp.io.capture import Capture
from unfolded_amp.numerics.signals import normalise, power

MIN_SAMPLES = 50  # fewer can look constant by chance


def doubts(capture: Capture) -> Iterator[str]:
    """Sentences for the user. The first frame stands for all."""
    y, s = capture.names["received"], capture.names["pilots"]
    received, pilots = normalise(capture.received[0])[0], normalise(capture.pilots[0])[0]
    if "N" not in capture.order and len(received) > 1 and "active" not in capture.names:
        yield f"if that P axis is a stack of frames, add axes={capture.order.replace('P', 'N')}"
    if capture.channel is not None and "active" not in capture.names:
        yield f"the users with a nonzero {capture.names['channel']} count as truly active"
    if not pilots.any():
        yield f"{s} is all zero"
    if received.any() and not received.imag.any():
        yield (
            f"{y} is real{f' but {s} is complex' * bool(pilots.imag.any())}: if its imaginary part "
            "is elsewhere, interleaved or stacked beside it, save one complex array"
        )
    if power(received.mean()) > 0.5 and received.numel() >= MIN_SAMPLES:
        yield f"{y} is mostly a constant: if that is the radio's DC, take it away"
