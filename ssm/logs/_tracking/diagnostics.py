"""What tracking has to say: a code and its values, which become a sentence only when shown."""

import enum
from typing import Any, NamedTuple

from ssm.logs._wording import WARNING


class Code(enum.Enum):
    """Whether each kind of finding is a warning, and how it is worded."""

    def __init__(self, warns: bool, template: str) -> None:
        self.warns, self.template = warns, template

    def __call__(self, subject: str = "", /, **values: Any) -> "Diagnostic":
        return Diagnostic(self, subject, values)

    # The rows.
    REPEATS = (
        False,
        "{share:.0%} of the rows only repeat their anchor's last value, and were not used again.",
    )
    FROZEN = (
        True,
        "the readings of {subject} froze on one value, between t = {first} and {last}; those "
        "{rows:,} rows were not used. Check the device and its logger.",
    )
    CLOCK_STEPS = (
        False,
        "The receiver's clock stepped in {count:,} of the epochs, first at t = {first}. The steps "
        "were taken out of the readings.",
    )

    # The survey.
    MISTAKE = True, "this track may be far off: {cause}. {remedy}."
    MISTAKE_MENDED = (
        True,
        "this track may be far off: {cause}. That was corrected for, but only as a guess. "
        "{remedy}.",
    )
    ANCHOR_MOVED = True, "{cause}. The track takes it to be there. {remedy}."
    LARGE_OFFSET = (
        True,
        "anchor {subject} reads {offset:+.2f} m beside the others, which the track takes for an "
        "offset. If an anchor is misplaced instead, the track is off by about as much. Check the "
        "file of --anchors.",
    )
    LOOSE_OFFSETS = (
        True,
        "offsets of {size:.2f} m were corrected for, and the readings still fit loosely. With so "
        "few anchors a misplaced one looks the same, and the track is then off by as much. Check "
        "the file of --anchors, or add an anchor.",
    )
    OFFSETS_CHANGED = (
        True,
        "the anchors' offsets seem to change at t = {time}, by up to {size:.2f} m. The jump was "
        "taken out, but it is known only about as well as one reading. Check whether anchors were "
        "moved, restarted or added then; tracking each part by itself may do better.",
    )
    CLOCKS_DRIFT = (
        True,
        "the receivers' clocks seem to drift apart: over the log, the readings of {name} move by "
        "{size:+.3g} m beside the others. The track may be off by as much, whatever its standard "
        "deviations say. Synchronise the clocks, and track the corrected times.",
    )
    POOLED = False, "The anchors' offsets were found from {count} tags together."

    # The geometry.
    SIDE = (
        False,
        "The anchors lie in or near one plane, at z = {level:.3g} m, so its two sides look alike; "
        "the target was {how} to be {subject}. The other side would move x and y by {shift:.2f} m. "
        "--near (near=) chooses the side, and --height (height=) fixes z.",
    )
    SIDE_MATTERS = (
        True,
        "the anchors lie in or near one {shape}, and the readings fit both sides of it. The track "
        "is on the side of {point}; on the other, x and y would differ by {shift:.2f} m. Give any "
        "point on the right side with --near (near=).",
    )
    MAY_CROSS = (
        False,
        "The target comes so near the anchors' {shape} that it may have crossed it. The track "
        "stays on one side, and its standard deviations allow for the other.",
    )
    AMBIGUOUS_START = (
        False,
        "The first readings fit several positions, so the track may start at the wrong one, or "
        "between them. --near (near=) says which is right.",
    )
    FIRST_SIDE = (
        False,
        "The anchors that are heard first lie in one plane, at z = {level:.3g} m; the target was "
        "assumed to start {subject} them. --near (near=) says where it does.",
    )
    NONE_TO_SPARE = (
        False,
        "It takes all {count} anchors to fix a position, so a lasting fault in one moves the track "
        "and goes unseen.",
    )
    ONE_TO_SPARE = (
        True,
        "anchor {subject} was blamed {share:.0%} of the time, but with only one anchor to spare "
        "the fault could be any of them, and the track off by as much. Check the file of "
        "--anchors, or add an anchor.",
    )
    TOO_FEW = (
        True,
        "at times between t = {first} and {last}, fewer than {needed} anchors were heard. The "
        "track there is a guess, whatever its standard deviations say.",
    )
    IN_A_LINE = (
        True,
        "for {share:.0%} of the log, the only anchors heard lie nearly in a line. Small errors in "
        "them can then move the track far, or to its mirror image, while it seems sure.",
    )
    DILUTED = (
        False,
        "The position is uncertain by {spread:,.2f} m, far more than a reading. The target may be "
        "far outside the anchors, where they fix it poorly.",
    )

    # The track.
    FAR_OFF = (
        True,
        "this track may be far off: {signs}. Likely causes: {causes}; several tags in one log; or "
        "too low a --sigma or --accel, if given.",
    )
    DIVERGED = (
        True,
        "the track has diverged at times between t = {first} and {last}: most readings there miss "
        "it, by up to {misfit:,.1f} m. Do not use those rows.{remedy}",
    )
    ALWAYS_AT_FAULT = (
        False,
        "At fault nearly whenever heard: {subject}. Check for a wrong position in the anchors "
        "file, a stuck reading, or a fixed obstacle.",
    )
    NO_TRACK = True, "tag {subject} has no track. {error}"

    # Aiding. The subject is the instrument and its file.
    AID_FOUND = False, "Aided by the {subject}: {findings}."
    AID_UNUSED = False, "{subject} was left out: only the aid that fits best is followed."
    AID_TOO_SHORT = (
        True,
        "{subject} was set aside: it covers no {seconds:g} s of the log without a gap.",
    )
    AID_USELESS = (
        True,
        "{subject} was set aside: it disagrees with the readings, or explains them no better than "
        "none. The track is unaided. {causes}.",
    )
    AID_FAILED = (
        True,
        "{subject} disagrees with the readings and was set aside {when}. The track there is "
        "unaided, and has no attitude. {causes}.",
    )
    AID_MISSING = (
        True,
        "there is no {subject} {when}. The track there is unaided, and has no attitude.",
    )
    AID_GAP = (
        False,
        "There is no {subject} {when}. The track there is unaided, and has no attitude.",
    )
    AID_RATES = (
        True,
        "the {subject}'s rates fit the readings only if they count {ways}, and were taken so.",
    )
    AID_SCALE = (
        True,
        "the target moves {scale:.3g} times as fast as the odometry says, and the track takes that "
        "for its scale. Check the unit of its speeds.",
    )
    AID_HEADING = (
        True,
        "the heading is uncertain by {degrees:.0f} degrees or more, since the motion hardly shows "
        "it. The position does not suffer; the attitude does.",
    )
    READ = False, "{subject}"
    """What the reader of an aid's file has already worded."""

    # While live.
    NO_TRACK_YET = True, "there is no track yet. {error}"
    NOTHING_HEARD = (
        True,
        "nothing has been heard for {seconds:.0f} s: no line with a reading has come. Check the "
        "device, its cable and --baud, and whether it needs a command from --send.",
    )
    READINGS_AGAIN = False, "Readings are coming again."
    LATE_ROW = (
        True,
        "line {line} came {late:.2f} s late. Such rows count for the time of the row before them.",
    )
    GONE_BAD = (
        True,
        "at t = {time}, anchor {subject} has gone bad, and its readings are discounted.",
    )
    SOUND_AGAIN = False, "At t = {time}, anchor {subject} is sound again."
    SILENT = True, "at t = {time}, anchor {subject} has fallen silent."
    HEARD_AGAIN = False, "At t = {time}, anchor {subject} is heard again."


class Diagnostic(NamedTuple):
    """Two with the same code and subject are the same finding, though their figures differ."""

    code: Code
    subject: str
    values: dict[str, Any]

    def __str__(self) -> str:
        sentence = self.code.template.format(subject=self.subject, **self.values)
        return WARNING * self.code.warns + sentence
