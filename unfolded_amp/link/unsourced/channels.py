"""The users' activity and channels in Rayleigh fading, by bilinear AMP over pilots and data.

The Onsager terms are those of BiG-AMP (Parker, Schniter and Cevher, 2014). A candidate's channel
and symbols are its posterior if it is active, and it enters the signal by its chance of that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import scipy.sparse
import torch
from torch import Tensor

from unfolded_amp.link.loop import View, Words
from unfolded_amp.link.unsourced.codebook import Codebook
from unfolded_amp.link.unsourced.collisions import noise_edge, one_of_two
from unfolded_amp.numerics.signals import power

JOIN, LEAVE = -4.5, -6.0  # the log-odds at which a pilot becomes a candidate, and ceases to be one
SPARE, FEW = 1.4, 100  # the candidates are at most that times the load, and so many more
NEWEST = 0.15  # newcomers in a round, for each use of the pilot: more would explain the same signal
FAINT = 0.03  # a symbol's variance below which it counts as white noise
LOUD = 5.0  # standard errors above its expected power: a channel use that gets a noise of its own
AMPLE = 10.0  # a user's energy for each bit, over the noise, at which any message comes through


class Layout(NamedTuple):
    """The channels are in units in which a data symbol has unit power."""

    book: Codebook
    pilot_amplitude: float
    symbols: int
    bits: int  # that the data carry
    most: int  # candidates
    unknown: Callable[[Tensor], Words]


class Users(NamedTuple):
    channel: Tensor  # [C, M]
    error: Tensor  # [C] the variance of its entries
    log_odds: Tensor  # [C]
    pilots: Tensor  # [C, pilot uses]
    symbols: Tensor  # [C, n] from which the channel was estimated

    def spread(self) -> Tensor:
        """The variance of a channel's entry, with the doubt whether its user is active."""
        chance = self.log_odds.sigmoid()
        return chance * (self.error + (1 - chance) * power(self.channel).mean(1))


class RayleighChannels(NamedTuple):
    layout: Layout
    received: Tensor  # [uses, M], with the pilots first
    known_noise: float
    users: Users
    gradient: Tensor  # [uses, M] of the log-likelihood, from which the channels were estimated
    noise: Tensor  # [data uses] beside the candidates' unknown symbols
    gain: float  # the prior: a weak user's mean power, and the number of users
    load: float
    calm: int = 0  # rounds in which all likely candidates had been delivered

    @classmethod
    def at_first(cls, layout: Layout, received: Tensor, noise: float, load: int) -> Self:
        nobody, split = received.real.new_zeros(0), layout.book.pilot_uses
        arrays = (received.new_zeros(0, n) for n in (received.shape[1], split, layout.symbols))
        users = Users(next(arrays), nobody, nobody, *arrays)
        level = power(received[split:]).mean().expand(len(received) - split)
        return cls(layout, received, noise, users, 0 * received, level, 0.0, load)

    def _loud(self) -> float:
        return 1 + LOUD / math.sqrt(self.received.shape[1])

    def explains(self, words: Words) -> bool:
        return self.calm > 2

    def observe(self, words: Words) -> tuple[Self, Words, View]:
        now, words = self._parted(words)
        now, words = now._estimated(words)
        users, split = now.users, self.layout.book.pilot_uses
        chance, strength = users.log_odds.sigmoid()[:, None], power(users.channel).mean(1)[:, None]
        # A symbol that is nearly known, or hardly there, is not worth a place in the detector.
        doubt = chance * (words.prior_variance + (1 - chance) * power(words.prior_mean))
        faint = doubt < FAINT
        words = words._replace(
            mean=chance * words.prior_mean,
            prior_mean=chance * words.prior_mean,
            prior_variance=doubt * ~faint,
        )
        left = now._left(words.uses, words.mean)

        count = len(left)
        errors = _summed(words.uses, (chance * users.error[:, None]).expand_as(doubt), count)
        unsure = _summed(words.uses, words.prior_variance * strength, count)
        heard = power(left).mean(1)
        usual = (heard.minimum(self._loud() * heard.median()) - errors - unsure).mean()
        middle = heard.median()  # which overrules a known noise that the frame refutes
        usual = usual.clamp_min(middle.clamp_max(self.known_noise).maximum(0.1 * middle) + 1e-12)
        noise = usual + errors
        noise = noise + (heard - self._loud() * (noise + unsure)).relu()

        # Each use is seen through channels that were estimated without it.
        own = (now.gradient[split:].conj() * left).sum(1)[words.uses]
        matched = (users.channel.conj() @ left.T).gather(1, words.uses)
        matched = matched - users.error[:, None] * users.symbols * own
        gram = users.channel.conj() @ users.channel.T / usual
        view = View(gram[None], matched / usual, usual / noise)
        settled = words.delivered[users.log_odds > 0].all()
        return now._replace(noise=noise, calm=self.calm + 1 if settled else 0), words, view

    def _parted(self, words: Words) -> tuple[Self, Words]:
        """Once few are left undelivered, any that are two users follow just one of them."""
        sure, antennas = self.users.log_odds > 0, self.received.shape[1]
        at = (sure & ~words.delivered).nonzero()[:, 0]
        if not 0 < len(at) <= 4 + sure.sum() / 10 or antennas == 1:
            return self, words
        left = self._left(words.uses, self.users.log_odds.sigmoid()[:, None] * words.mean)
        uses, channel = words.uses[at], self.users.channel[at]
        heard = left[uses] + words.mean[at, :, None] * channel[:, None]
        two, symbols = one_of_two(heard / self.noise.median().sqrt(), channel)
        own = (symbols.conj()[..., None] * heard).mean(1)
        users = self.users._replace(channel=self.users.channel.index_copy(0, at[two], own[two]))
        mean = words.mean.index_copy(0, at[two], symbols[two])
        return self._replace(users=users), words._replace(mean=mean)

    def _left(self, uses: Tensor, sent: Tensor) -> Tensor:
        """The data, less these symbols through channels that were estimated without each use."""
        users, split = self.users, self.layout.book.pilot_uses
        data = self.received[split:]
        response = users.spread() / users.log_odds.sigmoid().clamp_min(1e-6)
        echo = _summed(uses, sent * users.symbols.conj() * response[:, None], len(data))
        theirs = torch.from_numpy(_sparse(uses, sent, len(data)).T @ users.channel.numpy())
        return data - theirs + echo[:, None] * self.gradient[split:]

    def _estimated(self, words: Words) -> tuple[Self, Words]:
        """One step of AMP for the channels, with the symbols' means as further pilots."""
        layout, users, split = self.layout, self.users, self.layout.book.pilot_uses
        chance, amplitude = users.log_odds.sigmoid()[:, None], layout.pilot_amplitude
        left = self.received[:split] - amplitude * users.pilots.T @ (chance * users.channel)
        left = left + amplitude**2 * users.spread().sum() * self.gradient[:split]
        heard = power(left).mean(1)
        usual = heard.minimum(self._loud() * heard.median()).mean().clamp_min(1e-12)
        levels = usual + (heard - self._loud() * usual).relu()
        of_data = _gradient(self._left(words.uses, chance * words.mean), self.noise)
        now = self._replace(gradient=torch.cat([_gradient(left, levels), of_data]))
        alone = amplitude**2 * levels.reciprocal().sum()  # the precision that a pilot gives

        # A symbol's mean follows the noise along its channel, by this slope.
        slope = (1 - words.variance / words.prior_variance.clamp_min(1e-9)) * (words.variance > 0)
        taken = _summed(words.uses, chance * slope, len(of_data)) / of_data.shape[1]
        weights = (1 - taken).clamp_min(0.1) / self.noise
        precision = alone + (power(words.mean) * weights[words.uses]).sum(1)
        own = chance[:, 0] * precision - slope.sum(1) / power(users.channel).sum(1).clamp_min(1e-30)
        by_pilots = now._correlated(users.pilots)
        by_data = _sparse(words.uses, words.mean.conj(), len(of_data)) @ of_data.numpy()
        matched = by_pilots + torch.from_numpy(by_data) + own[:, None] * users.channel

        snr = amplitude**2 * layout.book.energies(now.gradient[:split]) / left.shape[1] / alone
        strongest = snr.topk(min(math.ceil(self.load / 2), len(snr))).values.mean()
        gain = self.gain or float((strongest - 1).clamp_min(0.5) / alone)
        energy = left.shape[1] * (amplitude**2 * split + layout.symbols)
        now = now._replace(gain=min(gain, AMPLE * layout.bits * float(usual) / energy))
        found = now._posterior(matched, precision, users.pilots, words)

        # A delivered pilot may have a second sender, in what the first one's new channel leaves.
        done, precisions = words.delivered, alone.repeat(len(snr))
        change = (chance * users.channel - found.channel)[done]
        remains = by_pilots[done] + alone * change
        precisions[words.users[done]] = share = alone * (1 - alone * found.error[done]).clamp_min(
            0.1
        )
        snr[words.users[done]] = power(remains).mean(1) / share
        odds = now._log_odds(snr, precisions)[0].index_fill(0, words.users[~done], -math.inf)
        room = min(round(SPARE * self.load) + FEW, layout.most) - len(done)
        best, new = odds.topk(min(max(room, 0), math.ceil(NEWEST * split)))
        new, unseen = new[best > JOIN], float(odds[odds <= JOIN].sigmoid().sum())
        pilots, others = layout.book.pilots(new).T, layout.unknown(new)
        matched = (
            now._correlated(pilots)
            + alone * (new[:, None] == words.users[done]).to(change) @ change
        )
        newcomers = now._posterior(matched, precisions[new], pilots, others)

        users, words = (
            Users(*map(torch.cat, zip(found, newcomers, strict=True))),
            words.joined(others),
        )
        chance, kept = users.log_odds.sigmoid(), (users.log_odds > LEAVE) & ~_repeated(words)
        load, powers = float(chance.sum()), power(users.channel).mean(1) + users.error
        gain = float(chance @ powers) / load if load > 1 else now.gain
        users = Users(*(each[kept] for each in users))
        return now._replace(users=users, gain=gain, load=max(load + unseen, 1)), words.of(kept)

    def _correlated(self, pilots: Tensor) -> Tensor:
        return self.layout.pilot_amplitude * pilots.conj() @ self.gradient[: pilots.shape[1]]

    def _posterior(self, matched: Tensor, precision: Tensor, pilots: Tensor, words: Words) -> Users:
        """Of channels that were heard as `matched / precision`, in noise of that precision."""
        odds, variance = self._log_odds(power(matched).mean(1) / precision, precision)
        # A word that was chosen from so many would fit noise too.
        odds = odds - words.delivered * (self.layout.bits * math.log(2))
        error = 1 / (1 / variance + precision)
        return Users(matched * error[:, None], error, odds, pilots, words.mean)

    def _log_odds(self, snr: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Of a user against noise alone, and its power: the prior's, unless it is surely more."""
        antennas, prior = self.received.shape[1], math.log(self.load / self.layout.book.size)
        signal = (precision * self.gain).maximum(snr / (1 + 3 / antennas**0.5) - 1)
        return prior + antennas * (snr * signal / (1 + signal) - signal.log1p()), signal / precision


def _gradient(left: Tensor, noise: Tensor) -> Tensor:
    """What is left over its noise, which is higher in any direction that stands out from chance.

    Few users' errors are far from white, and a false candidate would live on them.
    """
    white = left * noise.rsqrt()[:, None]
    values, vectors = torch.linalg.eigh((white.mH @ white / len(white)).nan_to_num(0, 0, 0))
    edge = noise_edge(*white.shape)
    return left / noise[:, None] @ ((vectors * (edge / values.clamp_min(edge))) @ vectors.mH)


def _repeated(words: Words) -> Tensor:
    """The candidates that have delivered the very message of an earlier one."""
    first, second = (words.users[:, None] == words.users).triu(1).nonzero().T
    same = (words.bits[first] == words.bits[second]).all(1) & words.delivered[first]
    return torch.zeros_like(words.delivered).index_fill(
        0, second[same & words.delivered[second]], True
    )


def _summed(uses: Tensor, values: Tensor, count: int) -> Tensor:
    """Over the candidates in each channel use."""
    return values.new_zeros(count).index_add_(0, uses.flatten(), values.flatten())


def _sparse(uses: Tensor, symbols: Tensor, count: int) -> scipy.sparse.csr_array:
    """[C, data uses]"""
    starts = torch.arange(len(uses) + 1) * uses.shape[1]
    arrays = (each.resolve_conj().flatten().numpy() for each in (symbols, uses, starts))
    return scipy.sparse.csr_array(tuple(arrays), (len(uses), count))
