"""Two fits as a careful user would write them in PyTorch, in float64."""

import torch

_BINS = 256


def _bernstein(u: torch.Tensor, m: int) -> torch.Tensor:
    """The densities (rows, m) of the Beta components, from one product and one exponential."""
    i = torch.arange(m, dtype=u.dtype, device=u.device)
    norm = torch.lgamma(i[-1] + 2) - torch.lgamma(i + 1) - torch.lgamma(m - i)
    return torch.addmm(norm, torch.stack([u.log(), torch.log1p(-u)], 1), torch.stack([i, m - 1 - i])).exp_()


def matrix_fit(u: torch.Tensor, m: int) -> float:
    """The largest log-likelihood of a Bernstein matrix, to a duality gap of 1e-9 for each row.

    Primal-dual Newton steps with a Hessian from binned weights. EM would take thousands of steps.
    """
    like = {"dtype": u.dtype, "device": u.device}
    first, second = _bernstein(u[:, 0], m), _bernstein(u[:, 1], m)
    bins = (u.sqrt().asin() * (2 * _BINS / torch.pi)).long().clamp(max=_BINS - 1)
    place = bins[:, 0] * _BINS + bins[:, 1]
    centres = _bernstein(((torch.arange(_BINS, **like) + 0.5) * (torch.pi / 2 / _BINS)).sin() ** 2, m)
    squares = torch.einsum("bi,bk->ikb", centres, centres).flatten(0, 1)
    eye, ones = torch.eye(m, **like), torch.ones(1, m, **like)
    margins = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)[1:]])
    p, slack = torch.full((m * m,), m**-2.0, **like), torch.ones(m * m, **like)
    multipliers = torch.zeros(len(margins), **like)
    for _ in range(200):
        inverse = 1 / (first @ p.view(m, m)).mul_(second).sum(1)
        gradient = ((first * inverse[:, None]).T @ second).flatten() / len(u) - multipliers @ margins
        if p @ (slack + (gradient + slack).abs()) < 1e-9:
            return -inverse.log().sum().item()
        weights = torch.zeros(_BINS**2, **like).index_add_(0, place, inverse**2).view(_BINS, _BINS) / len(u)
        hessian = (squares @ weights @ squares.T).view(m, m, m, m).transpose(1, 2).reshape(m * m, -1)
        hessian.diagonal().add_(slack / p)
        barrier = 0.1 * (p * slack).mean() / p
        sides = torch.cat([(gradient + barrier)[None], margins]).T
        solved = torch.cholesky_solve(sides, torch.linalg.cholesky(hessian))
        push = torch.linalg.solve(margins @ solved[:, 1:], margins @ (p + solved[:, 0]) - 1 / m)
        move = solved[:, 0] - solved[:, 1:] @ push
        slack_move = barrier - slack * (1 + move / p)
        primal, dual = (
            0.99 / (-change / x).max().clamp(min=0.99) for x, change in ((p, move), (slack, slack_move))
        )
        p, slack, multipliers = p + primal * move, slack + dual * slack_move, multipliers + dual * push
    raise RuntimeError("The Newton steps in PyTorch did not converge.")


def negative_binomial_fits(u: torch.Tensor, start: float) -> torch.Tensor:
    """β of the diagonal copula for each table in `u` (fits, rows, 2), by Newton steps in log β.

    The hypergeometric series is a batched product with a table of powers, which is made once.
    """
    z, i = u.prod(2), torch.arange(1, 64, dtype=u.dtype, device=u.device)
    powers, ends, joint = (
        (z.log()[..., None] * i).exp_(),
        torch.log1p(-u).sum(2).mean(1),
        torch.log1p(-z).mean(1),
    )
    x = torch.full_like(ends, start).log().requires_grad_()
    for _ in range(50):
        beta = x.exp()
        coefficients = ((beta[:, None] - i) * (beta[:, None] + 2 - i) / i**2).cumprod(1)
        series = torch.log1p(powers @ coefficients[..., None]).mean((1, 2))
        loglik = (beta.log1p() + beta * ends - (2 * beta + 1) * joint + series).sum()
        (slope,) = torch.autograd.grad(loglik, x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x)
        move = (slope.detach() / curvature.abs()).clamp(-1, 1)
        x = (x.detach() + move).requires_grad_()
        # Newton's method squares the error, so this last move leaves 1e-8.
        if move.abs().max() < 1e-4:
            break
    return x.detach().exp().cpu()
