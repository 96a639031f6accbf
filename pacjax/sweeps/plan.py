"""From a config to checked cells, before anything compiles."""

import dataclasses
import functools
import json
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pacjax.core import checks as check
from pacjax.core import machine
from pacjax.core.errors import InputError
from pacjax.markets.seller import Seller
from pacjax.pricing.theory import AbstractGuarantee
from pacjax.simulation.blocks import Job
from pacjax.simulation.hardware import Hardware, default_block_size, lanes_that_fit, seed_bytes
from pacjax.simulation.precision import rounding_caution
from pacjax.storage.files import check_format, check_keys
from pacjax.storage.market_file import WRAPPERS, read_market
from pacjax.sweeps.builder import Builder, jax_set_for
from pacjax.sweeps.cells import Cell, digest, labels
from pacjax.sweeps.grid import Config, Table, expand, overridden, plain, read_config
from pacjax.sweeps.history_file import read_history
from pacjax.sweeps.references import References, shown
from pacjax.sweeps.settings import (
    RUN_DEFAULTS,
    default_ball,
    product_count,
    resolve,
    resolve_policy,
)

CONFIG_FORMAT = 1
MAX_CHECKPOINTS = 100_000

# Python, JAX and a few compiled programs.
_FIXED_BYTES = 2**30
_SIZES = ("n_products", "seeds", "checkpoints", "block_size")
# Unicode's categories of control characters, breaks of lines and paragraphs, and halves of a character.
_UNPRINTABLE = ("Cc", "Zl", "Zp", "Cs")
_SWEEP_KEYS = ("format", "block_size", "plot_bounds")


@dataclasses.dataclass(frozen=True)
class Plan:
    config: Table
    cells: list[Cell]
    # The content of each market file and history, by its digest.
    files: dict[str, Table]
    # What each reference in the settings stands for.
    objects: dict[str, Any]
    # The folders of cells whose block size the config gives.
    chosen_sizes: set[str]
    # Estimates, in bytes: for the blocks that run at once, and for collecting all results.
    working_memory: int
    result_memory: int
    # What to say before the sweep runs.
    cautions: list[str]


def make_plan(
    config: Config, overrides: Mapping[str, Any] | None, hardware: Hardware, *, runs_here: bool = True
) -> Plan:
    content, base = read_config(config)
    references = References(base)
    changes = {name: plain(value) for name, value in (overrides or {}).items()}
    content = references.put_in(overridden(content, changes))
    check_format("The config", check.count("format", content.get("format", CONFIG_FORMAT)), CONFIG_FORMAT)
    check_keys("", content, ("horizon", "seeds", "market", "policy"), (*RUN_DEFAULTS, *_SWEEP_KEYS))
    tables = expand(content)
    planner = _Planner(
        base, references.objects, hardware, max(check.count("seeds", table["seeds"]) for table in tables)
    )
    _check_policy_keys(content["policy"])
    # The largest cells first, so that a sweep past a limit is refused before every cell is checked.
    largest = [planner.draft(max(tables, key=functools.partial(_amount, name))) for name in _SIZES]
    _check_memory(_result_memory(largest, len(tables)) + runs_here * planner.working_memory)
    cells = _labelled([planner.draft(table) for table in tables], references)
    results = _result_memory(cells, len(cells))
    _check_memory(results + runs_here * planner.working_memory)
    return Plan(
        content,
        cells,
        planner.files,
        references.objects,
        planner.chosen_sizes,
        planner.working_memory,
        results,
        planner.cautions,
    )


def _check_policy_keys(policies: Any) -> None:
    """Name a wrong key with the number of its table, which a cell no longer knows."""
    if isinstance(policies, list) and len(policies) > 1:
        for number, policy in enumerate(policies):
            for table in expand({"policy": policy}):
                resolve_policy(table["policy"], f"policy.{number}.")


def _amount(name: str, table: Table) -> float:
    holder = table["market"] if name == "n_products" else table
    value = holder.get(name) if isinstance(holder, dict) else None
    return value if isinstance(value, int | float) else 0


def _result_memory(cells: list[Cell], n_cells: int) -> int:
    """Results are padded to one shape, and copied once on the way to disk."""
    width = max(len(cell.periods) for cell in cells)
    series = 6 + max(
        cell.n_products * (cell.settings["record_prices"] + cell.settings["record_demands"]) for cell in cells
    )
    return 2 * 8 * n_cells * max(cell.seeds for cell in cells) * width * series


def _check_memory(needed: int) -> None:
    mend = "Lower seeds, checkpoints or block_size, or split the config."
    machine.require_memory("The sweep", _FIXED_BYTES + needed, machine.memory(), mend)


class _Planner:
    def __init__(self, base: Path, objects: dict[str, Any], hardware: Hardware, most_seeds: int) -> None:
        # Cells that differ only in their seeds share blocks, so the largest number sets the block size for all.
        self.base, self.hardware, self.most_seeds = base, hardware, most_seeds
        self.files: dict[str, Table] = {}
        self.chosen_sizes: set[str] = set()
        self.working_memory = 0
        self._rounding_caution: str | None = None
        self._builder = Builder(self.files, objects)
        self._traced: set[Hashable] = set()
        self._digests: dict[str, str] = {}

    @property
    def cautions(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [self._rounding_caution, *self._builder.cautions])))

    def draft(self, table: Table) -> Cell:
        """A cell whose labels are still the bare names."""
        market, market_name = self._market(table["market"])
        if "history" in table:
            table = table | {"history": self._history(table["history"], market)}
        settings = resolve(
            {key: value for key, value in table.items() if key not in (*_SWEEP_KEYS, "seeds")} | {"market": market}
        )
        label = settings["policy"].pop("label", "")
        if not isinstance(label, str):
            raise InputError(f"policy.label must be one line of text in quotes, but is {label!r}.")
        for character in (x for x in label if unicodedata.category(x) in _UNPRINTABLE or x in "\ufffe\uffff"):
            raise InputError(f"policy.label {label!r} holds {character!r}, which a table cannot show. Remove it.")
        if (
            np.ndim(settings["checkpoints"]) == 0
            and check.count("checkpoints", settings["checkpoints"]) > MAX_CHECKPOINTS
        ):
            raise InputError(f"checkpoints is {settings['checkpoints']}, and the limit is {MAX_CHECKPOINTS:,}.")
        job = self._builder.job(settings, 1)
        experiment, seller, folder = job.experiment, job.seller, digest(settings)
        with jax_set_for(settings):
            experiment.policy.check_seller(seller)
            product_count(seller.n_products)
            if experiment.snapshot and job.program not in self._traced:
                self._traced.add(job.program)
                job.check()
            caution = rounding_caution(job.source, experiment.policy, settings["horizon"])
            self._rounding_caution = self._rounding_caution or caution
            per_seed = seed_bytes(seller, job.effort)
            bound = _bound(job, seller) if check.flag("plot_bounds", table.get("plot_bounds", False)) else None
        seeds, periods = check.count("seeds", table["seeds"]), job.periods.tolist()
        default = default_block_size(self.most_seeds, per_seed, self.hardware)
        block_size = check.count("block_size", table.get("block_size", default))
        if "block_size" in table:
            self.chosen_sizes.add(folder)
        if self.hardware.memory is None:
            needed = dataclasses.replace(job, block_size=block_size).bytes_needed(self.hardware.platform)
            self.working_memory = max(self.working_memory, needed * lanes_that_fit(needed, self.hardware))
        name = market_name or shown(settings["market"]["kind"])
        return Cell(settings, seeds, label, name, seller.n_products, periods, bound, folder, block_size)

    def _history(self, name: Any, market: Any) -> str:
        """A history's digest, so that results follow its content too."""
        if not isinstance(name, str):
            raise InputError(f"history must be a file name in quotes, but is {name!r}.")
        content = self.files.get(market.get("content", ""), {}) if isinstance(market, dict) else {}
        known = json.dumps([name, content.get("products")])
        if known not in self._digests:
            history = read_history(self.base / Path(name).expanduser(), content.get("products"))
            self._digests[known] = digest(history)
            self.files[self._digests[known]] = history
        return self._digests[known]

    def _market(self, table: Any) -> tuple[Any, str]:
        """Put a market file's digest in place of its name, so that results follow the content."""
        if isinstance(table, dict) and "content" in table:
            raise InputError("market.content is not a known key. Did you mean 'file'?")
        if not isinstance(table, dict) or "file" not in table:
            return table, ""
        check_keys("market.", table, ("file",), ("known_baseline", *WRAPPERS))
        name = table["file"]
        if not isinstance(name, str):
            raise InputError(f"market.file must be a file name in quotes, but is {name!r}.")
        if name not in self._digests:
            market, content = read_market(self.base / Path(name).expanduser())
            product_count(market.n_products)
            self._digests[name] = digest(content)
            self.files[self._digests[name]] = content
        return {"content": self._digests[name]} | {key: value for key, value in table.items() if key != "file"}, name


def _bound(job: Job, seller: Seller) -> list[float] | None:
    guarantee = getattr(
        getattr(policy := job.experiment.policy, "rule", None), "radius", getattr(policy, "radius", None)
    )
    if not isinstance(guarantee, AbstractGuarantee):
        return None
    return np.asarray(guarantee.regret_bound(seller, job.periods)).tolist()


def _labelled(drafts: list[Cell], references: References) -> list[Cell]:
    policies = [references.described(cell.settings["policy"]) for cell in drafts]
    parts = [policy.get("guarantee") or policy.get("prior") for policy in policies]
    parts = [part if isinstance(part, dict) and "kind" in part else None for part in parts]
    policy_labels = labels(
        [cell.policy or policy["kind"] for cell, policy in zip(drafts, policies, strict=True)],
        policies,
        [[part["kind"]] if part and not cell.policy else [] for cell, part in zip(drafts, parts, strict=True)],
    )
    markets = [_market_traits(cell) for cell in drafts]
    market_labels = labels(
        [cell.market for cell in drafts], [references.described(traits) for traits in markets], [[]] * len(drafts)
    )
    policy_labels = _apart(policy_labels, [cell.settings["policy"] for cell in drafts])
    market_labels = _apart(market_labels, markets)
    cells: dict[tuple[str, int], Cell] = {}
    for draft, policy, market in zip(drafts, policy_labels, market_labels, strict=True):
        cell = dataclasses.replace(draft, policy=policy, market=market)
        if cells.setdefault((cell.folder, cell.seeds), cell) is not cell:
            raise InputError(f"The config holds the same cell twice: {cell}. Remove a repeated value or table.")
    return list(cells.values())


def _apart(names: list[str], tables: list[Table]) -> list[str]:
    """Numbered where one name has different settings, as objects that differ only in their arrays do."""
    seen: dict[str, dict[str, int]] = {}
    numbers = [
        (group := seen.setdefault(name, {})).setdefault(digest(table), len(group) + 1)
        for name, table in zip(names, tables, strict=True)
    ]
    return [name if len(seen[name]) == 1 else f"{name} {number}" for name, number in zip(names, numbers, strict=True)]


def _market_traits(cell: Cell) -> Table:
    """What sets a cell's setting apart, other than the policy, the size, the horizon and the seeds."""
    traits = {key: value for key, value in cell.settings["market"].items() if key != "n_products"}
    if traits.get("prices") == default_ball(cell.n_products):
        traits["prices"] = {"kind": "ball"}
    if "seed" in traits:
        traits["market_seed"] = traits.pop("seed")
    return traits | {key: cell.settings[key] for key in RUN_DEFAULTS if key in cell.settings}
