"""The Fisher information in each row of a simulated record, from which the EIG of any choice of rows follows."""

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import take
from ..errors import NotApplicableError
from ..inference.fisher import whitened_jacobian
from ..inference.linearization import Linearization, differences, fisher_information
from ..models.layout import Layout
from ..models.reader import SiteDensity
from ..models.rivals import noise_values
from .linearized import LinearizedEIG

_FLOATS = 2**21
_SCORES = 24  # outcomes of each reading, for noise whose Fisher information has no closed form


class RowInformation:
    """The linearised EIG of choices of rows at the settings of one ``design`` [D], from one simulation of the record.

    It is the mean over the n draws of ``linearized`` whose runs succeed. With independent readings, each row k has a
    factor Jₖ of its Fisher information, and adding it to rows whose posterior covariance is Σ gains ½ log det(I +
    JₖᵀΣJₖ) (Fedorov, 1972). Correlated Gaussian noise is taken at the first draw's prediction.

    In the shapes, C counts the continuous parameters, T the readings of a record, K its candidate rows, R the rows of
    one choice, and r the rank of a row's factor.

    Attributes:
        records: the prediction ``[n, T]`` at each draw.
        failed_share: the share of the draws at which a run failed.
    """

    def __init__(self, linearized: LinearizedEIG, design: Tensor) -> None:
        experiment, count, latents = linearized.joint.experiment, linearized.size + 1, linearized.latents
        assert experiment is not None and experiment._selection is not None
        self.noise, self.selection, self.design = experiment._noise, experiment._selection, design
        records = experiment.record(latents, design).unflatten(0, (-1, count))
        good = records.isfinite().all(2).all(1)
        self.failed_share, self.records, records = 1 - float(good.double().mean()), records[good, 0], records[good]
        self.params = take(noise_values(experiment.rivals, latents), good.repeat_interleave(count))
        self.axes = linearized.target_axes[good] if linearized.joint.nuisances else None
        self.slopes = differences(records) / linearized.step
        """The records' derivatives ``[n, C, T]`` in the whitened parameters, in the outputs' units."""
        self.factors: Tensor | None = None
        """Each candidate row's factor Jₖᵀ, ``[n, K, r, C]``; None under correlated noise."""
        if len(records) and not self._noise_of(self.selection.rows(design)[None]).event_shape:
            step = max(_FLOATS // (records[0].numel() * _SCORES // 4), 1)
            parts = [self._factors(records, rows) / linearized.step for rows in torch.arange(len(records)).split(step)]
            rank = max(part.shape[2] for part in parts)
            self.factors = torch.cat([torch.nn.functional.pad(x, (0, 0, 0, rank - x.shape[2])) for x in parts])

    def __call__(self, rows: Tensor) -> Tensor:
        """The EIG ``[B]`` in nats of B choices of ``rows`` [B, R]. It is quickest if they differ in one column only."""
        varying = (rows != rows[0]).any(0)
        if self.factors is not None and varying.sum() == 1:
            return self._swaps(rows[0, ~varying], rows[:, varying][:, 0])
        if self._by_readings(rows.shape[1]):
            assert self.factors is not None
            parts = rows.split(max(_FLOATS // (self.factors[:, 0].numel() * rows.shape[1]), 1))
            return torch.cat([_half_log_det(self.factors[:, part].flatten(2, 3)).mean(0) for part in parts])
        step = max(_FLOATS // (self.slopes[..., 0].numel() * max(rows.shape[1], self.slopes.shape[1])), 1)
        return torch.cat([self._gain(self._fisher(part)) for part in rows.split(step)])

    def by_count(self, rows: Tensor) -> Tensor:
        """The EIG ``[count + 1]`` in nats of the best 0, 1, … of the chosen ``rows`` [R], by backward elimination."""
        kept, first = list(range(len(rows))), len(self.selection.readout.taken)
        gains = [self(rows[None])[0]]
        while len(kept) > first:
            subsets = torch.tensor([kept[:i] + kept[i + 1 :] for i in range(first, len(kept))], dtype=torch.long)
            found = self._gain(self._fisher(rows.expand(len(subsets), -1), subsets))
            kept = subsets[found.argmax()].tolist()
            gains.append(found.max())
        return torch.stack(gains[::-1])

    def _by_readings(self, count: int) -> bool:
        """Whether to take determinants over the readings of ``count`` rows, and not over the parameters.

        That needs independent noise, no nuisances, and under a third as many readings as parameters.
        """
        return (
            self.factors is not None and self.axes is None and 3 * count * self.factors.shape[2] < self.slopes.shape[1]
        )

    def _noise_of(self, rows: Tensor) -> torch.distributions.Distribution:
        """The base distribution of the noise on choices of ``rows`` [B, R], at the first draw."""
        prediction = self.records[0, self.selection.columns(rows, self.records.shape[1])]
        design = self.selection.design(self.design, rows[:, -self.selection.readout.count :])
        fn = self.noise.likelihood(prediction, take(self.params, torch.zeros(len(rows)).long()), design, rows)
        core = SiteDensity(fn, Layout("random"), None).core
        if core.event_shape and not isinstance(core, torch.distributions.MultivariateNormal):
            raise NotApplicableError(f"Rows cannot be scored one by one under {type(core).__name__} noise.")
        return core

    def _factors(self, records: Tensor, draws: Tensor) -> Tensor:
        """The factors ``[n, K, r, C]`` of some ``draws``, from the ``records`` [draws, C + 1, T] on their stencils."""
        count, size = records.shape[1], self.selection.readout.size
        grouped, columns = self.selection.grouped(flat := records[draws].flatten(0, 1))
        index, design, rows = self.selection.grouped_designs(self.design.expand(len(flat), -1))
        params = take(self.params, (draws[:, None] * count + torch.arange(count)).flatten()[index])
        with seeded(int(draws[0])):
            density = SiteDensity(self.noise.likelihood(grouped, params, design, rows), Layout("random"), (None, 1.0))
            y = density()[::count].repeat_interleave(count, 0)
            jacobian = whitened_jacobian(density, y, count, num_scores=_SCORES * columns.shape[1])[1].nan_to_num(
                0, 0, 0
            )
        # Its last axis has a block of the S readings for each term of the information.
        jacobian = jacobian.view(len(columns), len(draws), count - 1, -1, columns.shape[1]).permute(1, 0, 4, 3, 2)
        by_reading = jacobian.new_empty(len(draws), flat.shape[1], *jacobian.shape[3:])
        by_reading[:, columns] = jacobian
        factors = by_reading[:, self.selection.columns(torch.arange(size)[:, None], flat.shape[1])].flatten(2, 3)
        return factors if factors.shape[2] < count else torch.linalg.qr(factors, mode="r")[1]

    def _fisher(self, rows: Tensor, subsets: Tensor | None = None) -> Tensor:
        """The Fisher matrices ``[B, n, C, C]`` of choices of ``rows`` [B, R], or of the ``subsets`` [B, k] of each."""
        kept = rows if subsets is None else rows.gather(1, subsets)
        if self.factors is not None:
            return fisher_information(self.factors[:, kept].flatten(2, 3).mT).transpose(0, 1)
        fn, width = self._noise_of(rows), self.records.shape[1]
        assert isinstance(fn, torch.distributions.MultivariateNormal)
        root, columns = fn.scale_tril, self.selection.columns(kept, width)
        if subsets is not None:
            at = (columns[..., None] == self.selection.columns(rows, width)[:, None]).long().argmax(2)
            root = root[torch.arange(len(rows))[:, None], at]
            root = torch.linalg.cholesky(root @ root.mT)
        slopes = self.slopes[..., columns].permute(2, 3, 0, 1)  # [B, S, n, C]
        white = torch.linalg.solve_triangular(root, slopes.flatten(2), upper=False).view(slopes.shape)
        return fisher_information(white.permute(0, 2, 3, 1))

    def _gain(self, fisher: Tensor) -> Tensor:
        axes = None if self.axes is None else self.axes.repeat(len(fisher), 1, 1)
        return Linearization.from_fisher(fisher.flatten(0, 1)).information_gain(axes).view(fisher.shape[:2]).mean(1)

    def _swaps(self, others: Tensor, candidates: Tensor) -> Tensor:
        """The EIG ``[B]`` of the rows ``others`` together with each of the ``candidates`` [B]."""
        assert self.factors is not None
        factors = self.factors[:, candidates]
        if self._by_readings(len(others) + 1):  # by the Schur complement of the others' readings
            known = self.factors[:, others].flatten(1, 2)
            root = torch.linalg.cholesky(known @ known.mT + torch.eye(known.shape[1]))
            shared = factors.flatten(1, 2) @ torch.linalg.solve_triangular(root, known, upper=False).mT
            shared, own = shared.unflatten(1, factors.shape[1:3]), torch.einsum("nbic,nbjc->nbij", factors, factors)
            rest = (torch.eye(own.shape[2]) + own - shared @ shared.mT).logdet().nan_to_num(0) / 2
            return (root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True) + rest).mean(0)
        posterior = Linearization.from_fisher(self._fisher(others[None])[0])
        white = (factors.flatten(1, 2) @ posterior.root).view(factors.shape)
        gains = posterior.information_gain(self.axes)[:, None] + _half_log_det(white)
        if self.axes is not None:  # less what the row would teach if the target were known
            basis = torch.linalg.qr(posterior.root.mT @ self.axes)[0] * self.axes.any(1, keepdim=True)
            gains = gains - _half_log_det(white - (white.flatten(1, 2) @ (basis @ basis.mT)).view(white.shape))
        return gains.mean(0)


def _half_log_det(factor: Tensor) -> Tensor:
    """½ log det(I + AAᵀ) ``[...]`` for A ``[..., r, C]``, by elimination, which for small r beats LAPACK."""
    total = torch.zeros(())
    for _ in range(factor.shape[-2]):
        first, factor = factor[..., :1, :], factor[..., 1:, :]
        square = first.square().sum(-1, keepdim=True)
        total = total + square[..., 0, 0].log1p() / 2
        # Whiten the other rows by the posterior given this one, whose root is I − aaᵀ/(s + √s) with s = 1 + aᵀa.
        factor = factor - (factor * first).sum(-1, keepdim=True) * first / (1 + square + (1 + square).sqrt())
    return total
