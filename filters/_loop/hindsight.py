"""The smoother's three passes: backward, deciding again, and forward under fixed decisions."""

from ssm.core.algebra.linalg import add, copy, wrap_angles
from ssm.core.native import Entry, Hook, Matrix, Struct, call
from ssm.filters._conditioning.joint import Joint, condition_cov, condition_mean, relate
from ssm.filters._loop.forward import Pipeline, adopt, keep_prediction, predict_and_observe, tidy
from ssm.filters._loop.predict import propagate
from ssm.filters._loop.table import (
    INFLATION,
    Table,
    read_control,
    read_decisions,
    read_reading,
    read_state,
    write_decisions,
    write_state,
)


class Hindsight(Struct):
    line: Pipeline
    joint: Joint
    noise: Matrix
    no_weights: Matrix
    revisit: Hook
    replay: Hook


@Entry
def smooth_rows(hindsight: Hindsight, table: Table) -> None:
    """Rauch-Tung-Striebel, in place, from the last row back. The belief is the later smoothed one.

    With G = C (U + Q)⁻¹: mˢ = m + G (mˢ′ − E f), and Pˢ = P − G (U + Q − Pˢ′) Gᵀ, which is the
    Kalman update's sum of squares with Q + Pˢ′ for R.
    """
    motion, joint = hindsight.line.motion, hindsight.joint
    moving, mean, cov = motion.moving, motion.predicted_mean, motion.predicted_cov
    while table.first < table.last:
        row = table.last - 1
        motion.dt = motion.time - table.times[row]
        if motion.dt != 0.0:
            read_state(table.results, row, mean, cov)
            propagate(motion, mean, cov)
            relate(moving, moving.spread, joint)
            add(motion.mean, -1.0, moving.centre, joint.residual)
            wrap_angles(joint.residual, moving.angles)
            condition_mean(joint, motion.noise.values, hindsight.no_weights, motion.mean)
            add(motion.noise.values, 1.0, motion.cov, hindsight.noise)
            condition_cov(joint, hindsight.noise, motion.cov)
            tidy(motion.mean, motion.cov, cov)
            wrap_angles(motion.mean, moving.angles)
        write_state(motion.mean, motion.cov, table.results, row)
        read_control(table, row, moving.job.control)
        motion.time = table.times[row]
        table.last -= 1


@Entry
def revisit_rows(hindsight: Hindsight, table: Table) -> None:
    """Have the update decide each row again, now from the smoothed state."""
    line = hindsight.line
    reading, work = line.reading, line.work
    while table.first < table.last:
        row = table.first
        read_state(table.results, row, reading.mean, reading.cov)
        read_reading(table, row, reading, line.anchors)
        call(line.observe, work)
        read_decisions(table.results, row, reading, work)
        if work.channels.cols:
            copy(reading.mean, work.mean)
            copy(reading.cov, work.cov)
            copy(work.memory, work.next_memory)
            call(hindsight.revisit, work)
            copy(work.next_memory, work.memory)
        write_decisions(reading, work, table.results, row)
        table.first += 1


@Entry
def replay_rows(hindsight: Hindsight, table: Table) -> None:
    """Filter again, under the decisions and recoveries that the rows hold."""
    line = hindsight.line
    work = line.work
    while table.first < table.last:
        row = table.first
        predict_and_observe(line, table, row)
        if work.channels.cols:
            read_decisions(table.results, row, line.reading, work)
            call(hindsight.replay, work)
        else:
            keep_prediction(line)
        tidy(work.mean, work.cov, line.motion.predicted_cov)
        line.inflation.factor = table.results[row, INFLATION]
        if line.inflation.factor > 1.0:
            call(line.inflate, work)
        adopt(line, table, row)
        table.first += 1
