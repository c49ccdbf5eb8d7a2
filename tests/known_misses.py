"""Limits that the estimators do not yet meet. The tests still run, and keep their limits."""

SPOILED = "test_one_spoiled_drive_gives_way_to_sound_ones"
KNOWN_MISSES = {
    f"{SPOILED}[half bypasses the shunt-0]": "RMSE 7.8",
    f"{SPOILED}[the offset jumps-0]": "RMSE 3.1",
    f"{SPOILED}[the offset jumps-2]": "RMSE 2.8",
    "test_lfp_does_not_stay_full_through_a_drain_that_the_sensor_misses[fitted]": (
        "SoC follows, but the interval holds it 16 % of the time"
    ),
    "test_real_cells_are_tracked_on_files_that_the_fit_did_not_see[Panasonic-cheap-0.7-4]": (
        "RMSE 0.701"
    ),
    "test_the_export_suits_every_estimator[mhe]": "RMSE 4.6",
    "test_time_to_go_and_low_soc_end_at_the_reserve[1.0]": "it gives 150 s for 600",
    "test_energy_and_time_stop_at_the_cut_off[-10]": "the time is 3.5 % long",
    "test_a_solar_home_has_an_soh_within_60_days": "the interval is 0.25 wide",
    "test_a_worn_lfp_cell_shows_on_cycles_down_to_half": "the interval is 0.31 wide",
    "test_soh_from_less_than_the_whole_story[partial-False-0.03]": "the mean error is 0.034",
    "test_the_fit_finds_every_discharge": "it misses a few of 132",
    "test_the_map_reaches_the_first_discharge": "it reaches 0.989",
    "test_a_weak_cell_shows_in_three_partial_cycles_with_a_cheap_sensor[li-ion-0.3]": (
        "the interval still reaches 1.09"
    ),
    "test_a_steady_fade_is_forecast_and_ends_at_zero": "it forecasts 78 cycles for 44",
    "test_a_bank_that_wears_out_is_named_before_it_fails": "the fade is 0.22, with no alarm yet",
}
