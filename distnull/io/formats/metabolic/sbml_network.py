"""The matrix S for which an SBML model says that d(amounts)/dt = S · (rates of the reactions)."""

from __future__ import annotations

import decimal
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from distnull.errors import InputError
from distnull.io.formats.metabolic.stoichiometry import Reaction, stoichiometry
from distnull.io.input.contents import Entries, Request
from distnull.io.messages import listing, quoted


def network_of(model: Any, request: Request) -> Entries:
    """Only a species that nothing but reactions can change has a row."""
    reacting = {
        reference.getSpecies()
        for reaction in model.getListOfReactions()
        for _, reference in _references(reaction)
    }
    changed = _changed_by_rules_or_events(model, reacting)
    assigned = changed | {
        item.getSymbol() for item in model.getListOfInitialAssignments() if item.isSetMath()
    }
    rows, boundary, driven, constant = [], [], [], []
    factors: dict[str, Decimal] = {}
    for species in model.getListOfSpecies():
        name = species.getId()
        if species.getBoundaryCondition():
            boundary.append(name)
        elif name in changed:
            driven.append(name)
        elif species.getConstant() and name in reacting:
            constant.append(name)
        else:
            rows.append(name)
            if name in reacting and (factor := species.getConversionFactor() or model.getConversionFactor()):
                factors[name] = _conversion_factor(model, factor, species, assigned)
    without_row = {*boundary, *driven, *constant}
    reactions = [_column(reaction, without_row, factors, assigned) for reaction in model.getListOfReactions()]
    entries = stoichiometry(rows, reactions, request)
    if boundary:
        entries.notes.append(f"species that are boundary conditions have no row ({len(boundary)} of them)")
    for names, note in (
        (driven, "species that a rule or an event changes have no row"),
        (constant, "species that take part in reactions but are marked constant have no row"),
        ([name for name in factors if factors[name] != 1], "rows are multiplied by their conversion factors"),
    ):
        if names:
            entries.notes.append(f"{note}: {listing(map(quoted, names), 5)}")
    return entries


def _references(reaction: Any) -> Iterator[tuple[int, Any]]:
    for sign, references in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
        yield from ((sign, reference) for reference in references)


def _changed_by_rules_or_events(model: Any, reacting: set[str]) -> set[str]:
    """A rule or an assignment with no formula does nothing."""
    rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
    assignments = [item for event in model.getListOfEvents() for item in event.getListOfEventAssignments()]
    changed = {item.getVariable() for item in assignments if item.isSetMath()}
    changed |= {rule.getVariable() for rule in rules if not rule.isAlgebraic()}
    # An algebraic rule may determine any of its symbols that is neither constant nor left to the reactions.
    symbols = {name for rule in rules if rule.isAlgebraic() for name in _symbols(rule.getMath())}
    for name in symbols - reacting:
        item = model.getSpecies(name) or model.getParameter(name) or model.getSpeciesReference(name)
        if item is not None and not (item.isSetConstant() and item.getConstant()):
            changed.add(name)
    return changed - {""}


def _symbols(formula: Any) -> Iterator[str]:
    import libsbml

    nodes = [formula]
    while nodes:
        node = nodes.pop()
        nodes += map(node.getChild, range(node.getNumChildren()))
        if node.getType() == libsbml.AST_NAME:
            yield node.getName()


def _conversion_factor(model: Any, name: str, species: Any, assigned: set[str]) -> Decimal:
    parameter = model.getParameter(name)
    if parameter is None:
        fault = "is not among the model's parameters"
    elif name in assigned:
        fault = "is set by a formula; replace it by a number"
    elif parameter.isSetConstant() and not parameter.getConstant():
        fault = "is not marked constant, as SBML requires"
    elif not (value := Decimal(repr(parameter.getValue()))).is_finite():
        fault = "has no finite number as its value"
    else:
        return value
    factor = f"the conversion factor {quoted(name)} of {quoted(species.getId())}"
    raise InputError(f"line {(parameter or species).getLine()}: {factor} {fault}")


def _column(
    reaction: Any, without_row: set[str], factors: dict[str, Decimal], assigned: set[str]
) -> Reaction:
    """Decimal arithmetic rounds each entry once, even where the two sides of a reaction nearly cancel."""
    net: dict[str, Decimal] = defaultdict(Decimal)
    with decimal.localcontext(decimal.Context(prec=60, traps=[])):
        for sign, reference in _references(reaction):
            if (species := reference.getSpecies()) in without_row:
                continue
            if reference.getId() in assigned or reference.isSetStoichiometryMath():
                raise InputError(
                    f"line {reference.getLine()}: in reaction {quoted(reaction.getId())}, the stoichiometry "
                    f"of {quoted(species)} is set by a formula; replace it by a number"
                )
            net[species] += sign * Decimal(repr(reference.getStoichiometry())) / reference.getDenominator()
        return reaction.getId(), [(name, float(value * factors.get(name, 1))) for name, value in net.items()]
