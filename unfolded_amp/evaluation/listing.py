"""What a folder reports: every point that was ever asked of it, each under a name of its own."""

from collections.abc import Mapping, Sequence
from itertools import chain

from unfolded_amp.core.identity import Identity, qualified
from unfolded_amp.evaluation.monte_carlo import UNFINISHED, Outcome, stored_outcome
from unfolded_amp.evaluation.points import Job
from unfolded_amp.evaluation.settings import StoppingRule
from unfolded_amp.evaluation.store import Entry, Store


def enlist(
    store: Store, jobs: Sequence[Job], rule: StoppingRule, overwrite: bool
) -> tuple[list[Outcome], list[str]]:
    """Add a sweep's points. Returns what is stored of them, and what the user must be told."""
    known, before = store.identities(), store.listing()
    earlier = {entry.id: entry for entry in before}
    current = [entry.id for entry in _told_apart(before, known) if entry == earlier[entry.id]]
    outcomes, entries, notes = [], [], []
    for job in jobs:
        same = (id for id, each in known.items() if each.matches(job.identity))
        grown = (id for id in current if known[id].grew_into(job.identity))
        id = next(chain(same, grown), len(known))
        notes += _assumptions(job, known.get(id, job.identity))
        known[id] = job.identity  # with any new settings, whose defaults may change one day
        store.set_identity(id, job.identity)
        entry = Entry(id, job.point, rule)
        outcomes.append(outcome := stored_outcome(entry, store))
        if not overwrite and id in earlier and _shrinks(outcome, earlier[id], store):
            entry = entry._replace(rule=earlier[id].rule)
            notes.append(
                "the folder has more trials of some points than you ask for, and its files go on "
                "reporting them, unless you set overwrite"
            )
        entries.append(entry)

    asked = {entry.id for entry in entries}
    listing = [entry for entry in before if entry.id not in asked] + entries
    store.set_listing(listing)
    shown = _told_apart(listing, known)
    apart = {
        repr(getattr(new.point, part)): None
        for old, new in zip(listing, shown, strict=True)
        for part in ("scheme", "channel")
        if getattr(new.point, part) != getattr(old.point, part)
    }
    if apart:
        notes.append(
            "the folder also holds points that were made with other settings, weights or code. "
            f"They are kept apart, as {', '.join(apart)}"
        )
    return outcomes, list(dict.fromkeys(notes))


def _assumptions(job: Job, stored: Identity) -> list[str]:
    """The one case in which points of other code are reused."""
    return [
        f"{getattr(job.point, part)} has new code, with new settings ({', '.join(gained)}). Its "
        "stored trials are reused, as if the defaults did what it did before. If they do not, "
        "choose another output_dir"
        for part in ("scheme", "channel")
        if (gained := job.identity.gained(stored, part)) and stored.differences(job.identity, part)
    ]


def _shrinks(now: Outcome, earlier: Entry, store: Store) -> bool:
    last = now.rule.trials if now.stopped_by == UNFINISHED else now.tally.trials
    return earlier.rule != now.rule and stored_outcome(earlier, store).tally.trials > last


def listed_entries(store: Store) -> list[Entry]:
    """Those that a later sweep has superseded come last."""
    listing = store.listing()
    pairs = zip(listing, _told_apart(listing, store.identities()), strict=True)
    return [new for _, new in sorted(pairs, key=lambda pair: pair[0] != pair[1])]


def listed_outcomes(store: Store) -> list[Outcome]:
    """What the store holds of them, without the points that have no trial yet."""
    outcomes = (stored_outcome(entry, store) for entry in listed_entries(store))
    return [outcome for outcome in outcomes if outcome.tally.trials]


def _told_apart(listing: list[Entry], identities: Mapping[int, Identity]) -> list[Entry]:
    """A name stays with its latest bearer. The others add to it how they differ from that one."""

    def renamed(entry: Entry, column: str, latest: Entry, *parts: str) -> Entry:
        found = identities[entry.id].differences(identities[latest.id], *parts)
        name = qualified(getattr(entry.point, column), found)
        return entry._replace(point=entry.point.model_copy(update={column: name}))

    shown = [renamed(entry, "scheme", listing[-1], "seed", "precision") for entry in listing]
    for part in ("scheme", "channel"):
        before = None
        while shown != before:  # a name made here may already be in use
            before, latest = shown, {getattr(entry.point, part): entry for entry in shown}
            shown = [renamed(each, part, latest[getattr(each.point, part)], part) for each in shown]
    return shown
