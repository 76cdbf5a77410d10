"""A user's leaf family and a built-in one of the same name are never taken for each other."""

import gc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jspn
from jspn.formats import native
from tests.oracles import assert_close


@pytest.fixture
def define():
    """Defines families named Gaussian, and renames them afterwards, so that no other test meets them."""
    defined = []

    def heavy_tailed(module, base=jspn.Gaussian):
        @dataclass(frozen=True, eq=False)
        class Gaussian(base):
            __module__ = module
            mean: float
            std: float

            def pack(self, column):
                is_own = base is jspn.Family
                return ({"at": self.mean, "width": self.std}, {}) if is_own else base.pack(self, column)

            @classmethod
            def log_density(cls, p, x):
                centre, width = (p["at"], p["width"]) if "at" in p else (p["mean"], jnp.exp(p["log_std"]))
                return jax.scipy.stats.cauchy.logpdf(x, centre, width)

        defined.append(Gaussian)
        return Gaussian

    yield heavy_tailed
    for family in defined:
        family.__name__ = "Retired"
    gc.collect()


def density_in(path):
    return jspn.log_prob(*jspn.load(path), [2.0])


def test_each_file_gets_the_family_that_it_was_saved_with(define, tmp_path):
    own = define("notebook")
    define("elsewhere")
    jspn.save(tmp_path / "normal", *jspn.build(jspn.Gaussian(0, 0.0, 1.0)))
    jspn.save(tmp_path / "own", *jspn.build(own(0, 0.0, 1.0)))
    assert_close(density_in(tmp_path / "normal"), stats.norm.logpdf(2))
    assert_close(density_in(tmp_path / "own"), stats.cauchy.logpdf(2))
    assert jspn.load(tmp_path / "own").circuit.leaf_sets[0].family is own


def test_a_users_family_is_found_after_a_move_but_never_guessed(define, tmp_path):
    own = define("notebook")
    jspn.save(tmp_path / "own", *jspn.build(own(0, 0.0, 1.0)))
    own.__name__ = "Retired"
    with pytest.raises(jspn.FormatError, match="'Gaussian', which was saved from notebook.* is not defined"):
        jspn.load(tmp_path / "own")
    define("package")
    assert_close(density_in(tmp_path / "own"), stats.cauchy.logpdf(2))
    define("another")
    with pytest.raises(jspn.FormatError, match="could be package.* or another"):
        jspn.load(tmp_path / "own")


def test_in_a_file_without_origins_the_arrays_tell_the_family(define, tmp_path, monkeypatch):
    monkeypatch.setattr(native, "origins_of", lambda families: [])
    jspn.save(tmp_path / "own", *jspn.build(define("notebook", jspn.Family)(0, 0.0, 1.0)))
    assert_close(density_in(tmp_path / "own"), stats.cauchy.logpdf(2))


@pytest.mark.parametrize("ending", ["txt", "eq", "json"])
def test_a_subclass_is_not_exported_as_its_base(define, tmp_path, ending):
    with pytest.raises(jspn.FormatError, match="cannot hold node 0"):
        jspn.export(tmp_path / f"own.{ending}", *jspn.build(define("notebook")(0, 0.0, 1.0)))
