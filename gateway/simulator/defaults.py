"""How a meter is set up at a cold start, by point name. Any other point is zero, or its first choice."""

import re

from gateway.profiles.points import Format, Point
from gateway.simulator import well

GAS = {
    "methane": 91.5,
    "ethane": 4.0,
    "propane": 1.5,
    "nitrogen": 1.2,
    "carbon_dioxide": 0.8,
    "n_butane": 0.4,
    "iso_butane": 0.3,
    "iso_pentane": 0.1,
    "n_pentane": 0.1,
    "n_hexane": 0.1,
}

_FACTORS = {
    "c_prime": well.C_PRIME,
    "fb": 318.0,
    "fixed_fb": 318.0,
    "fpv": well.FPV,
    "turbine_fpv": well.FPV,
    "fpv_squared": well.FPV**2,
    "fg": 1.273,
    "ftf": 0.992,
    "y": 0.999,
    "velocity_of_approach": 1.014,
    "discharge_coefficient": 0.6,
    "fixed_discharge_coefficient": 0.6,
    "air_compressibility": 0.99959,
    "base_compressibility": 0.9976,
    "base_density": 0.0472,
    "meter_factor": 1 / well.PULSES_PER_ACF,
    **dict.fromkeys(("fw", "faux", "fixed_faux", "fr", "fpb", "ftb", "fa", "fixed_ft", "fixed_fp"), 1),
    **dict.fromkeys(("ft", "fp", "proration_factor", "pulse_input_1_factor", "pulse_input_2_factor"), 1),
}
_METER_RUN = {
    "heating_value": well.HEATING_VALUE,
    "specific_gravity": 0.617,
    "specific_heat_ratio": 1.3,
    "viscosity": 0.010268,
    "fixed_temperature": 60,
    "fixed_static_pressure": 500,
    "base_temperature": 60,
    "base_pressure": well.BASE_PRESSURE,
    "barometric_pressure": well.BAROMETRIC_PRESSURE,
    "orifice_diameter": 1.25,
    "orifice_size": 1.25,
    "pipe_diameter": 3.068,
    "orifice_expansion_coefficient": 9.25e-6,
    "pipe_expansion_coefficient": 6.2e-6,
    "orifice_reference_temperature": 293.15,
    "pipe_reference_temperature": 293.15,
    "differential_pressure_cutoff": 0.25,
    "volume_rollover": 1_000_000,
    **dict.fromkeys(("use_y", "use_fpv", "rtd_installed", "use_measured_temperature", "tap_upstream"), 1),
    **dict.fromkeys(("use_calculated_discharge_coefficient", "use_measured_static_pressure"), 1),
}
_LIMITS = {
    "differential_pressure_low_limit": 5,
    "differential_pressure_high_limit": 150,
    "differential_pressure_high_high_limit": 200,
    "differential_pressure_calibration_mid": 125,
    "differential_pressure_calibration_high": 250,
    "static_pressure_low_limit": 100,
    "static_pressure_high_limit": 900,
    "static_pressure_high_high_limit": 1000,
    "static_pressure_range_high": 1500,
    "static_pressure_calibration_low": well.BAROMETRIC_PRESSURE,
    "static_pressure_calibration_mid": 750,
    "static_pressure_calibration_high": 1500,
    "temperature_low_limit": 20,
    "temperature_high_limit": 120,
    "temperature_high_high_limit": 140,
    "temperature_range_high": 100,
    "flow_rate_high_limit": 150_000,
    "flow_rate_high_high_limit": 200_000,
}
_SYSTEM: dict[str, float | str] = {
    "location": "Pad 17",
    "software_part_number": "2015333-010",
    "software_name": "Simulated flow computer",
    "software_revision_float": 1,
    "model": 9018,
    "calculation_method": 2,
    "supercompressibility_method": 12,
    "contract_hour": 9,
    "calculation_period": 60,
    "log_period": well.HOUR,
    "sample_period": 1,
    "samples_per_store": 60,
    "flow_window": 10,
    "well_number": 1,
    "memory_size": 131_072,
    "listen_timeout": 60,
    "daylight_saving": 1,
    "pressure_units": 1,
    "temperature_units": 1,
    "analog_input_units": 1,
    "differential_units": 2,
    "volume_units": 1,
    "energy_units": 1,
    "liquid_units": 0x0482,
    **{
        f"{port}_port_{key}": value
        for port in ("remote", "aux", "aux_b")
        for key, value in {"baud": 3, "data_bits": 8, "stop_bits": 1, "protocol": 1}.items()
    },
}
_VALVE = {
    "valve_differential_pressure_high_limit": 150,
    "valve_differential_pressure_setpoint": 45,
    "valve_differential_pressure_deadband": 2,
    "valve_static_pressure_high_limit": 900,
    "valve_static_pressure_low_limit": 100,
    "valve_static_pressure_setpoint": 500,
    "valve_battery_low_limit": 11.5,
    "valve_pipe_diameter": 3.068,
    "valve_pipe_length": 120,
    "valve_step_time": 1000,
    "valve_loop_period": 3000,
    "valve_controller_in_charge": 1,
    "valve_position": 60,
    # Upstream of the meter, and controlling the flow rate.
    "valve_command": 0x9005 - 0x10000,
    "valve_command_word_1": 0x9005,
    "valve_status": 0x1005,
    "valve_status_word_1": 0x1005,
}
_SETTINGS: dict[str, float | str] = {**_FACTORS, **_METER_RUN, **_LIMITS, **_SYSTEM, **_VALVE}
_IN_UNIT = {
    ("heating_value", "GJ/SCF"): well.HEATING_VALUE * 1.055056e-6,
    ("flow_rate_high_limit", "{volume_units}/day"): 3600,
    ("flow_rate_high_high_limit", "{volume_units}/day"): 4800,
    ("viscosity", "Pa.s"): 1.0268e-5,
    ("differential_pressure_cutoff", "psi"): 0.009,
    ("orifice_expansion_coefficient", "m/m-K"): 1.67e-5,
    ("pipe_expansion_coefficient", "m/m-K"): 1.12e-5,
}
_VARIANT = re.compile(r"^well_\d+_(?!number)|_(last_calc|live|in_use|setting)$")


def default(point: Point) -> float | str:
    name = _VARIANT.sub("", point.name)
    if name in GAS:
        return GAS[name] if point.unit == "mol%" else GAS[name] / 100
    if name == "software_revision":
        return "AC" if point.type.textual else 4.57
    first_choice = point.labels[0].value if point.format is Format.ENUM else 0
    value = _IN_UNIT.get((name, point.unit), _SETTINGS.get(name, first_choice or 0))
    # A profile of the user's own may give a familiar name to another type.
    if isinstance(value, str) != point.type.textual:
        return "" if point.type.textual else 0
    return value
