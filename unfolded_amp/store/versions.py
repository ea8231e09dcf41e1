"""The part of a point's identity that no setting shows: its code, and what its objects hold."""

from typing import NamedTuple

from unfolded_amp.core.fingerprint import SOURCE, STATE
from unfolded_amp.core.identity import Identity

PARTS = ("scheme", "channel", "impairments")  # a clean point lacks the last
DIGESTS = (SOURCE, STATE, "_code_")  # the last is format 2's
VARIANT = "variant"
EARLIER = "earlier"  # the source of a point that format 1 or 2 stored


class Version(NamedTuple):
    digests: frozenset[tuple[str, str, str]] = frozenset()  # the part, the key and the digest
    variant: int = 1  # tells apart those with the same digests that give other results

    @classmethod
    def of(cls, identity: Identity) -> "Version":
        values = identity.values
        found = {(p, k, values[p][k]) for p in PARTS for k in DIGESTS if k in values.get(p, ())}
        return cls(frozenset(found), values[VARIANT])

    def on(self, identity: Identity) -> Identity:
        """The same settings in this version."""
        parts = {
            part: {k: v for k, v in identity.values[part].items() if k not in DIGESTS}
            | {key: digest for own, key, digest in sorted(self.digests) if own == part}
            for part in PARTS
            if part in identity.values
        }
        return identity._replace(values={**identity.values, **parts, VARIANT: self.variant})

    def may_be(self, ours: "Version", harmless_edit: bool) -> bool:
        """As far as digests tell. Those of an earlier format tell nothing."""
        changed = {key for _, key, _ in self.digests ^ ours.digests}
        excused = {SOURCE} if harmless_edit else set()
        return ("scheme", SOURCE, EARLIER) in self.digests or changed <= excused


def settings_of(identity: Identity) -> Identity:
    return Version().on(identity)
