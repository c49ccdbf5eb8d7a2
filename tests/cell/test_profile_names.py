import pytest

from bms_service.cell.profile import load_profile, save_profile


@pytest.mark.parametrize(
    ("name", "chemistry"),
    [
        ("LFP", "lfp"),
        ("LiFePO4", "lfp"),
        ("nmc", "li-ion"),
        ("AGM", "lead-acid"),
        ("LTO", "lto"),
        ("Sodium-Ion", "sodium-ion"),
    ],
)
def test_a_chemistry_is_named_in_any_case_or_by_an_alias(name, chemistry):
    assert load_profile(name) == load_profile(chemistry)


def test_a_users_own_file_comes_before_an_alias(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_profile(load_profile("lead-acid").model_copy(update={"name": "mine"}), "agm")
    assert load_profile("agm").name == "mine"
