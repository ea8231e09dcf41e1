"""What a folder reports: every point that was ever asked of it, each under a name of its own."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

from unfolded_amp.core.identity import Identity, qualified
from unfolded_amp.core.lists import inside
from unfolded_amp.store.database import Entry, Store
from unfolded_amp.store.outcomes import UNFINISHED, Outcome, stored_outcome
from unfolded_amp.store.points import Lookup, Point, StoppingRule
from unfolded_amp.store.records import Record
from unfolded_amp.store.steps import with_steps
from unfolded_amp.store.versions import PARTS, VARIANT

EARLIER_FRAMES = " (earlier frames)"
HAS_MORE = (
    "the folder has more trials of some points than you ask for, and its files go on reporting "
    "them, unless you set overwrite"
)


def enlist(
    store: Store,
    points: Sequence[tuple[Point, Identity, StoppingRule]],
    overwrite: bool,
    redrawn: Set[int],
) -> tuple[list[Outcome], list[str]]:
    """Add a sweep's points. Returns what is stored of them, and what the user must be told."""
    known, before = store.identities(), store.listing()
    shown_before, lookup = _told_apart(before, known), Lookup(known)
    earlier = {entry.id: entry for entry in before}
    outcomes, entries, notes = [], [], list[str]()
    for point, identity, rule in points:
        id = len(known) if (found := lookup.find(identity)) is None else found
        known[id] = identity  # with any new settings, whose defaults may change one day
        lookup.add(id, identity)
        store.set_identity(id, identity)
        entry = Entry(id, point, rule)
        outcomes.append(outcome := stored_outcome(entry, store))
        if not overwrite and id in earlier and _shrinks(outcome, earlier[id], store):
            entry = entry._replace(rule=earlier[id].rule)
            notes.append(HAS_MORE)
        entries.append(entry)

    # A name that these points give up must not fall back to the points that they superseded.
    asked = {entry.id for entry in entries}
    given_up = _names(entry for entry in before if entry.id in asked) - _names(entries)
    kept = [
        shown if _names([entry]) & given_up else entry
        for entry, shown in zip(before, shown_before, strict=True)
        if entry.id not in asked
    ]
    kept = [_on_earlier_channel(each) if each.id in redrawn else each for each in kept]
    store.set_listing(kept + entries)
    if apart := _names(_told_apart(kept + entries, known)) - _names(shown_before + entries):
        notes.append(
            "the folder also holds points that were made with other settings, weights or code. "
            f"They are kept apart, as {', '.join(map(repr, sorted(apart)))}"
        )
    return outcomes, list(dict.fromkeys(notes))


def _on_earlier_channel(entry: Entry) -> Entry:
    name = entry.point.channel.removesuffix(EARLIER_FRAMES) + EARLIER_FRAMES
    return entry._replace(point=entry.point.model_copy(update={"channel": name}))


def _names(entries: Iterable[Entry]) -> set[str]:
    return {name for entry in entries for name in entry.point.names}


def _shrinks(now: Outcome, earlier: Entry, store: Store) -> bool:
    last = now.rule.trials if now.stopped_by == UNFINISHED else now.tally.trials
    return earlier.rule != now.rule and stored_outcome(earlier, store).tally.trials > last


def listed_entries(store: Store) -> list[Entry]:
    """Those that a later sweep has superseded come last."""
    listing, identities = store.listing(), store.identities()
    pairs = zip(listing, _told_apart(listing, identities), strict=True)
    axes = dict.fromkeys(column for entry in listing for column in entry.point.settings)
    ordered = (new for _, new in sorted(pairs, key=lambda pair: pair[0] != pair[1]))
    return [_on_axes(entry, axes, identities[entry.id]) for entry in ordered]


def _on_axes(entry: Entry, columns: Iterable[str], identity: Identity) -> Entry:
    """A point shows its own value of a setting that only other sweeps have varied."""
    changes = identity.values.get("settings", {})
    parts = {part: identity.values[part] | changes.get(part, {}) for part in ("channel", "scheme")}
    values = parts["channel"] | parts["scheme"] | parts
    own = {name: x for name in columns if (x := inside(values, name.split("."))) != ""}
    settings = {"settings": own | entry.point.settings}
    return entry._replace(point=entry.point.model_copy(update=settings))


def listed_outcomes(
    store: Store, read: Sequence[Outcome] = (), false_alarm: Sequence[float] = ()
) -> list[Outcome]:
    """What the store holds of them, without the points that have no trial yet.

    Finished ones that have been `read` are not read again.
    """
    known = {(each.id, each.rule): each for each in read if each.stopped_by != UNFINISHED}
    outcomes = (
        replace(same, point=entry.point, prediction=store.prediction(entry.id))
        if (same := known.get((entry.id, entry.rule)))
        else stored_outcome(entry, store)
        for entry in listed_entries(store)
    )
    keys, rates = store.note("metrics") or {}, [*(store.note("false_alarm") or ()), *false_alarm]
    summed = (Record(each, store, keys).summed_up(rates) for each in outcomes if each.tally.trials)
    return [each if each.steps else with_steps(each, store) for each in summed]


def _told_apart(listing: list[Entry], identities: Mapping[int, Identity]) -> list[Entry]:
    """A name stays with its latest bearer. The others add to it how they differ from that one."""

    def renamed(entry: Entry, column: str, latest: Entry, *parts: str) -> Entry:
        found = identities[entry.id].differences(identities[latest.id], *parts)
        name = qualified(getattr(entry.point, column), found)
        return entry._replace(point=entry.point.model_copy(update={column: name}))

    shown = [
        renamed(entry, "scheme", listing[-1], "seed", "precision", "pilots_sha256")
        for entry in listing
    ]
    for part in PARTS:
        before = None
        while shown != before:  # a name made here may already be in use
            before, latest = shown, {getattr(entry.point, part): entry for entry in shown}
            shown = [renamed(each, part, latest[getattr(each.point, part)], part) for each in shown]
    curves = {entry.point.names: entry for entry in shown}
    return [renamed(each, "scheme", curves[each.point.names], VARIANT) for each in shown]
