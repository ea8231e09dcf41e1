# @package scheme.oracle_wideband
# LMMSE, told the noise and every user's power at every angle and delay.
_target_: unfolded_amp.receivers.wideband.OracleWideband
