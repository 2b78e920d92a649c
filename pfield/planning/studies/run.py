"""`run_study`: run a study's simulations in parallel batches, and resume from a folder."""

import logging
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from pfield.errors import PfieldError, listed
from pfield.parallel import in_processes, on_cluster
from pfield.planning.studies.blocks import blocks_of, check_block, run_block
from pfield.planning.studies.result import StudyResult
from pfield.planning.studies.store import Store, study_record
from pfield.planning.studies.study import Study
from pfield.progress import progress_bar

# Below this many readings, starting processes takes longer than the work.
_MIN_READINGS_FOR_PROCESSES = 200_000
# Names that the table of runs uses for its own columns, and that a parameter may not have.
_RESERVED_COLUMNS = {"cell", "estimator", "network", "converged", "iterations", "warnings"}
_RESERVED_COLUMNS |= {"sensors", "model", "layout", "levels", "location"}


def run_study(
    study: Study,
    folder: str | PathLike[str] | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
) -> StudyResult:
    """Simulate and fit every network of a study. The result does not depend on the workers.

    Parameters
    ----------
    study : Study
    folder : str or path, optional
        Where to keep finished work. A run that was stopped goes on from there, if the settings
        are the same; `load_result` reads a finished one.
    workers : int, optional
        The number of processes; by default one for each core.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address, in place of local processes.
    progressbar : bool

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=8, sweep={"sensors": [20, 40]})
    >>> result = pf.run_study(study, workers=1, progressbar=False)
    >>> len(result.table.query("measure == 'mean_se'"))
    2
    """
    if not isinstance(study, Study):
        raise PfieldError(f"study must be a pf.Study, not {study!r:.60}. See pf.load_study.")
    if clashes := {name for cell in study._cells for name in cell.model.free} & _RESERVED_COLUMNS:
        raise PfieldError(f"{listed(clashes)} is also a column of the runs. Rename the parameter.")
    blocks = blocks_of(study)
    # Check the columns and the estimators now, before anything is written to the folder.
    for block in {id(block.model): block for block in blocks}.values():
        check_block(block)
    record, store = study_record(study, blocks), None if folder is None else Store(Path(folder))
    finished = {}
    if store is not None:
        store.begin(record)
        finished = {b.name: runs for b in blocks if (runs := store.read(b.name)) is not None}
    pending = [block for block in blocks if block.name not in finished]
    if finished and pending:
        logging.getLogger("pfield").info(
            "Resuming: %d of %d blocks are done.", len(finished), len(blocks)
        )

    if (
        workers is None
        and sum(block.count * block.cell.sensors for block in pending) < _MIN_READINGS_FOR_PROCESSES
    ):
        workers = 1
    results = (
        in_processes(run_block, pending, workers)
        if client is None
        else on_cluster(run_block, pending, client)
    )
    total = sum(block.count for block in blocks)
    with (
        progress_bar(
            "Networks", total, total - sum(b.count for b in pending), shown=progressbar
        ) as advance,
        closing(results),
    ):
        for index, runs in results:
            finished[pending[index].name] = runs
            if store is not None:
                store.write(pending[index].name, runs)
            advance(pending[index].count)
    return StudyResult.of(record, finished)


def load_study_result(folder: Path) -> StudyResult:
    """Read the result of a finished study from the folder that `run_study` wrote."""
    store = Store(folder)
    record = store.record()
    try:
        blocks = {name: runs for name in record["blocks"] if (runs := store.read(name)) is not None}
        if (absent := len(record["blocks"]) - len(blocks)) == 0:
            return StudyResult.of(record, blocks)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise PfieldError(f"{folder}: the study is damaged ({error}).") from None
    raise PfieldError(f"{folder}: {absent} blocks are unfinished or damaged. Run the study again.")
