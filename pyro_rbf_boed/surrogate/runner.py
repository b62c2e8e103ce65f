"""Run the true simulator for a surrogate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._utils.tensors import Params
from ..models.rivals import Rival, by_rival
from ..simulation.failures import Piece, check_broadcasting
from ..simulation.keys.changes import ChangeDetector
from ..simulation.runner import Job, Runner
from .active_learning import ActiveLearner
from .emulator.coordinates import Points
from .emulator.domain import Domain
from .emulator.training_data import TrainingData
from .jacobians import plan_jacobians, run_jacobians
from .options import SurrogateOptions
from .repeats import check_repeats, plan_repeats


class NodeRunner:
    """Runs a surrogate's true simulations through its executor and its store.

    Its change ``detector`` notices when the simulators' state is altered between runs.
    """

    def __init__(self, rivals: list[Rival], options: SurrogateOptions) -> None:
        self.rivals = rivals
        self.runner = Runner(options.executor, options.store, options.batch_size, options.workers, options.timeout)
        self.detector = ChangeDetector([rival.simulator for rival in rivals])

    def simulate(self, params: Params, design: Tensor) -> Tensor:
        """Run the true simulators at ``params`` [N, *event] and ``design`` [N, D], and return outputs ``[N, ...]``."""

        def read(rival: Rival, own: Params, designs: Tensor) -> Tensor:
            return rival.read(self.run(rival, own, designs), designs)

        return by_rival(self.rivals, [partial(read, rival) for rival in self.rivals], params, design)

    def run(self, rival: Rival, params: Params, design: Tensor, shape: torch.Size | None = None) -> Tensor:
        """One ``rival`` model's whole outputs ``[N, *shape]`` at its own ``params``, before any readout."""
        if rival.simulator is None:
            raise ValueError("There is no simulator to run.")
        job = Job(rival.simulator, rival.arguments(params), rival.given(design), shape, known=rival.outputs)
        with self.detector.running():
            return self.runner.run([job])[0][0]

    def add_nodes(self, orders: Sequence[tuple[ActiveLearner, Points]]) -> None:
        """Simulate all the proposed points at once, and add them to their learners' training data.

        A few points may be replaced by repeats, which check that the simulator is deterministic, or by Jacobians.
        """
        plans, jobs, spare = [], [], {}
        for learner, points in ((learner, points) for learner, points in orders if points.size):
            count = 0 if learner.nodes.cost else plan_jacobians(learner.domain, points.size)
            points, spare[learner] = (
                points.take(slice(points.size - count)),
                points.take(slice(points.size - count, None)),
            )
            (repeats, originals), known = plan_repeats(learner, points, self.runner), learner.nodes.results
            plans.append((learner, points.take(slice(points.size - repeats.size)), originals))
            job = learner.domain.job(plans[-1][1].join(repeats), known.shape[1:] if len(known) else None)
            jobs.append(job._replace(apart=repeats.size, check=learner.domain.check_outputs))
        with self.detector.running():
            outcomes = self.runner.run(jobs)
        for (learner, points, originals), job, (results, failures) in zip(plans, jobs, outcomes):
            if (selection := learner.domain.rival.selection) and learner.domain.alignments[0].simulator is None:
                selection.check_record(results.shape[1:])
            is_square = job.shape is None and not job.apart and points.size in results.shape[1:]
            probed = is_square and not getattr(job.simulator, "deterministic", False)
            nodes = TrainingData(points, results[: points.size], tuple(failures), job.apart + probed)
            learner.learn(self._with_jacobians(learner.domain, nodes, spare[learner]))
            if job.apart:
                check_repeats(learner.emulator, originals, results[points.size :])
            elif probed:  # as many outputs as nodes may be chance or a broadcasting slip, and one row tells which
                ((alone, _),) = self.runner.run([learner.domain.job(points.take(slice(1)))])
                check_broadcasting([Piece(torch.arange(len(x)), x) for x in (results, alone)])

    def _with_jacobians(self, domain: Domain, nodes: TrainingData, spare: Points) -> TrainingData:
        """``nodes`` with the Jacobians that the ``spare`` points were held back for. Those left over are simulated."""
        if not spare.size or not nodes.good.any():
            return nodes
        points, results = nodes.succeeded
        with self.detector.running():
            jacobians, spent = run_jacobians(domain, points.take(slice(spare.size)), results.shape[1], self.runner)
            nodes = replace(nodes, repeats=nodes.repeats + spent, jacobians=jacobians)
            if not (rest := spare.take(slice(spent, None))).size:
                return nodes
            ((results, failures),) = self.runner.run([domain.job(rest, nodes.results.shape[1:])])
        return nodes.join(TrainingData(rest, results, tuple(failures)))
