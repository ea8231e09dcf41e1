# A constant at `level_db` on one `subcarrier`.
_target_: unfolded_amp.simulation.impairments.DcOffset
