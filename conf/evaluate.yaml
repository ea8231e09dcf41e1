defaults:
  - common
  - _self_
  - channel: one_ring_grid
  - scenario: paper # or near_far, crowded, spread, cell_free, planar, unsourced
  - scheme: null # one, or several as scheme="[spatial,turbo]"
  - impairments: null # likewise
  - figure: null # 5 to 12
  - table: null # 1
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null # from train.py; run beside its start, by default on what it was trained on
imports: [] # your modules that define its receiver or channel
label: null # the first scheme's name in tables and plots

# The sweep. Any setting of the system, a scheme, the channel or an impairment may be a list too.
slots: null # G; by default [12,14,16,18,20]. For an adaptive scheme, the most it may use.
gains: false # tell the schemes that can use them the users' large-scale gains
noise_variance: false # and the noise
settings: {} # lists for settings of the schemes or the channel, as settings.iterations="[2,40]"
decoder: null # joint, lmmse or oracle, or a list: packets follow the pilots
packets: {} # their bits, slots and modulation, as packets.bits=240; the decoder is then joint
cases: [] # parts with their own schemes, system, slots, packets and so on
trials: 16
full: false # run paper_trials instead
paper_trials: 2000
until: # end a point before `trials`, once it has
  erroneous_frames: null # this many frames with an error
  relative_width: null # or an interval for Pe no wider than this times Pe
state_evolution: false # add its prediction for Schemes 1 and 2
convergence: false # score each iteration, layer or round too
metrics: [] # your own functions(estimate, frame), as metrics="[my_module.mine]"
false_alarm: [] # rates at which to report the miss rate, as false_alarm="[0.01,0.001]"
target_mse: null # simulate nothing: ask state evolution for the slots that this MSE needs
panels: [] # one more figure, of pe, mse, nmse_db, median_nmse_db, user_nmse_db, roc and others
plots: true # false puts them off until redraw=true, which saves a few seconds
plot_width: null # column or page, at the sizes of an IEEE journal
plot_x: null # the column along which the plots run; by default the longest list
where: {} # narrows the plots and all of the next six to some points, as where.slots=12
compare: [] # paired differences of two schemes, as compare="[ep,turbo]"
cdf: [] # the distributions of these metrics, as cdf=nmse_db
cdf_over: trials # or users
latex: false # true, or a list of columns, writes the tables and plots as LaTeX too
list_trials: false # write trials.csv
worst: null # write the frame of the trial that is worst by this metric, as worst=nmse_db
redraw: false # only remake the tables and plots of output_dir
harmless_edit: false # reuse stored trials although the code's text has changed

# A search in place of the sweep, as required=slots target.p_miss=0.05 between="[2,30]"
required: null # the least slots, antennas, subcarriers, snr_db or ebn0_db; or the most active or users
target: {} # limits on columns that have an interval; target.KEY.at_least for a lower one
between: null # the ends of its range; `trials` is then the most at one value, by default 500
step: null # by default 1, or 0.1 dB

engine: local # or ray
ray_address: null # of a running cluster; by default one is started on this machine
device: cpu
precision: single # double runs on the plain layers
progress: true # the bar, and the estimate of the time left

# Your own data.
input: null # a .mat, .npz, .npy, .pt or .h5 file; or with ofdm, a SigMF or raw IQ recording
variables: # its variables, where their names are not the usual ones; or files that hold them
  received: null
  pilots: null
  channel: null
  active: null
  noise_variance: null
  gains: null
  data: null
  bits: null
axes: auto # or matlab, python, or the received signal's axes as letters, such as GMP
conjugate: null # true if the file has Y = S* H; by default the data are tested for that
offset: null # the value that stands for zero in unsigned samples; by default 0, and tested
guard_slots: 0 # the signal is so much longer than the pilots, for users that start late
ofdm: # demodulates a recording; lengths are in samples
  fft_size: null
  cyclic_prefix: null
  subcarriers: null # FFT bins with DC at 0, as -6..5 or "[-26..-1,1..26]"
  start: null # of the first symbol's prefix, or a list with one for each frame; by default 0
  period: null # from one frame to the next
  frames: null # the most that are read
  antennas: null # of raw IQ
  datatype: null # of raw IQ, as SigMF names it; by default cf32_le
  check: null # false takes all this on trust
export: null # write simulated frames to this file
export_format: null # v5, v7 or v7.3 for a .mat file; by default v7
overwrite: false # replace an estimate or an export, or let a sweep's tables report fewer trials

hydra:
  help:
    template: |
      Finds the active users of a grant-free uplink and estimates their channels, on simulated
      frames or on yours. As `python evaluate.py` or `unfolded-amp-evaluate`, with key=value:

        scheme=turbo                                  the paper's main scheme, over G = 12 to 20
        scheme="[1,2]" slots="[20,30]" trials=100     several schemes on the same frames
        scheme=turbo slots=16 system.snr_db="[10,20]" sweep a system setting
        scheme=turbo scheme.rounds=5                  change a scheme's setting
        scheme=turbo scheme.rounds="[2,5]"            sweep one
        scheme=ep slots=8 convergence=true            NMSE and Pe after each layer
        scheme=ep impairments="[tone,adc]"            the faults of a real radio
        scheme=ep impairments.tone.level_db="[0,10]"  sweep the size of one
        scheme=ep slots=6 decoder="[lmmse,joint]"     packets after the pilots
        scenario=near_far scheme="[ep,covariance]"    one of the field's other scenarios
        scenario=unsourced system.ebn0_db="[-13,-12]" unsourced access, by default with odma
        scheme=ep required=slots target.pe=1e-3 between="[2,30]"   the least G for a target
        figure=10                                     a figure of the paper; full=true for its size
        scheme=turbo input=capture.mat                your own frame; writes estimate.mat
        --config-name=study.yaml                      keys from your file, or a run's config.yaml

      $APP_CONFIG_GROUPS
      Keys and their defaults:

      $CONFIG
