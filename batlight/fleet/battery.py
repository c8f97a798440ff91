"""Estimate one battery from its files and its saved state. This is all that a worker runs."""

from dataclasses import dataclass, field
from functools import partial

from batlight.data import Battery
from batlight.errors import BatlightError, describe, shortlist
from batlight.fleet.follower import Follower, part
from batlight.fleet.job import Job
from batlight.fleet.ledger import Ledger, Result
from batlight.fleet.lock import only_worker
from batlight.fleet.logs import Logs, require_alike
from batlight.fleet.members import Member
from batlight.fleet.streamed import StreamFollower
from batlight.fleet.whole import WholeFollower
from batlight.inference.estimation import takes_parts
from batlight.inference.files import read_as_trained

_MAX_NAMES = 3


@dataclass
class Outcome:
    """What one run did for one battery."""

    name: str
    result: Result = field(default_factory=Result)
    error: str = ""
    files_read: int = 0
    events: list[str] = field(default_factory=list)  # such as a changed file


def estimate_battery(job: Job, member: Member) -> Outcome:
    """It depends on nothing but its arguments and their files, so it may run again at any time."""
    saved, estimator = job.load()
    outcome, given = Outcome(member.name), job.given | member.given
    try:
        estimator.check(**given)
        initial, reference = given.pop("initial", None), given.pop("reference_column", None)
        follower = (StreamFollower if takes_parts(estimator.network) else WholeFollower)(
            network=estimator.network,
            battery=(battery := Battery(**given)),
            initial=initial,
            reference_column=reference,
            estimates=job.output.estimates(member.name),
            state=job.output.state(member.name),
        )
        for place in (follower.state, member.sources[0][0]):
            place.fs.invalidate_cache()  # a worker of a cluster lives longer than a run
        rated_ah = battery.rated_capacity_ah or estimator.network.spec.rated_capacity_ah
        how = {"options": job.options, "saved": saved, "sampler": estimator.sampler}
        read = partial(read_as_trained, **how, rated_ah=rated_ah)
        with only_worker(follower.state), Logs(member.files(job.pattern), read, rated_ah) as logs:
            settings = job.settings(member.given)
            outcome.result = _update(follower, logs, settings, job.force, outcome.events)
            outcome.files_read = logs.count_read
    except Exception as error:  # whatever it is, it must not cost the other batteries
        outcome.error = describe(error)
    return outcome


def _update(
    follower: Follower, logs: Logs, settings: str, force: bool, events: list[str]
) -> Result:
    try:
        ledger = Ledger.read(follower.state)
    except (TypeError, ValueError):
        if not force:
            raise BatlightError("Its saved state is damaged. Add --force to start again.") from None
        ledger = Ledger()
    kept, gone, changed, new = logs.survey(ledger)
    if changed:
        names = shortlist([entry.name for entry in changed], _MAX_NAMES)
        events.append(f"{names} changed after the last run, so the estimates are made again.")
    if ledger.entries and ledger.settings != settings:
        events.append("The model or the settings changed, so the estimates are made again.")
        kept = [entry if entry in gone else logs.entry(entry.name) for entry in kept]
    now = [entry for entry in kept if not (force and entry in gone)] + list(map(logs.entry, new))
    if not now:
        raise BatlightError("Its folder holds no logs.")
    done, to_read = follower.plan(ledger.entries if ledger.settings == settings else [], now)
    if lost := [entry.name for entry in to_read if entry in gone]:
        raise BatlightError(
            f"Its estimates must be made again, but the folder no longer has "
            f"{shortlist(lost, _MAX_NAMES)}. {' '.join(events)} Put the files back, or add --force "
            "to give up their estimates."
        )
    require_alike(now)
    if gone and not force:
        events.append(f"Files of earlier runs are gone: {len(gone):,}. Their estimates are kept.")

    intact = part(follower.estimates, 1).exists()
    if ledger.result and intact and not to_read and len(done) == len(ledger.entries):
        if ledger.stamps != logs.stamps:
            ledger.stamps = logs.stamps
            ledger.write(follower.state)
        return ledger.result
    if ledger.entries:  # the files that are gone stay on record until their estimates are replaced
        Ledger(settings=settings, stamps=logs.stamps, entries=done).write(follower.state)
    entries, result, cells = follower.go_on(done, [entry.name for entry in to_read], logs)
    ledger = Ledger(settings=settings, stamps=logs.stamps, entries=entries, result=result)
    ledger.cells = cells.table.to_dict("list") if cells else {}
    ledger.write(follower.state)
    return result
