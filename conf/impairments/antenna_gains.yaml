# Uncalibrated antennas: `gain_db` and `phase_deg`.
_target_: unfolded_amp.simulation.impairments.AntennaGains
