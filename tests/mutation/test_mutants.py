"""The mutation tester makes the changes that it names."""

import ast

from tests.mutation import mutants


def test_a_mutant_is_valid_code_that_differs_from_the_original():
    every = list(mutants.everything())
    assert len({mutant.name for mutant in every}) == len(every) > 1000
    for mutant in every[::25]:
        original = ast.parse((mutants.CORE / mutant.file).read_text())
        assert ast.dump(ast.parse(mutant.source())) != ast.dump(original), mutant
