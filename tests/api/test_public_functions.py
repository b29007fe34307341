"""What editors and ``help()`` show is complete and runs, and ``verify`` and ``plan`` work from Python."""

import doctest
import inspect
from dataclasses import fields

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from truth import solve

import distnull
from distnull import gallery
from distnull.options import Options

MATRIX = gallery.planted(90, 40, 6)
BASIS = la.null_space(MATRIX.toarray())


@pytest.mark.parametrize("name", ["null_space", "verify", "plan"])
def test_the_docstrings_example(name):
    (test,) = doctest.DocTestFinder().find(getattr(distnull, name), globs={})
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


def test_the_signature_names_every_option_with_its_default_and_type():
    parameters = inspect.signature(distnull.null_space).parameters
    assert {field.name: parameters[field.name].default for field in fields(Options)} == vars(Options())
    documented = [
        line.split(" : ")[0] for line in inspect.getdoc(distnull.null_space).splitlines() if " : " in line
    ]
    assert set(", ".join(documented).split(", ")) == set(parameters) - {"unknown"}
    assert all(item.annotation is not item.empty for item in parameters.values())


@pytest.mark.collective
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sp.csc_matrix])
def test_verify_takes_an_array(comm, world, form):
    basis = comm.broadcast(BASIS)
    assert distnull.verify(MATRIX, form(basis), comm=world).status == "certified"
    with pytest.warns(distnull.UncertifiedWarning, match="5 vectors but the nullity is 6"):
        distnull.verify(MATRIX, form(basis[:, 1:]), comm=world)
    with pytest.raises(distnull.InputError, match="39 rows"):
        distnull.verify(MATRIX, form(basis[1:]), comm=world)


@pytest.mark.collective
def test_verify_takes_a_result(world):
    verified = distnull.verify(MATRIX, solve(MATRIX, world), comm=world)
    assert (verified.status, verified.nullity, verified.rank) == ("certified", 6, 34)


def test_plan_refuses_a_count_of_ranks_that_is_none():
    with pytest.raises(distnull.InputError, match="at least 1"):
        distnull.plan(MATRIX, ranks=0)
