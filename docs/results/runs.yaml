# The sweeps behind the manual, as arguments of evaluate.py. Those under one name fill one folder.
# A point gets 200 trials or more, or 50 where a frame takes over a second, but for packets and faults.
# The seed is 13.

headline_grid:
  - scheme=turbo slots=[4,6,8,12,16,20] trials=50
  - scheme=ep slots=[4,6,8,12,16,20] trials=200
  - scheme=wideband slots=[4,6,8,12,16,20] trials=50
  - scheme=oracle_wideband slots=[4,6,8,12,16,20] trials=200
headline_uma:
  - channel=uma scheme=turbo slots=[4,6,8,12,16,20] trials=50
  - channel=uma scheme=ep slots=[4,6,8,12,16,20] trials=200
  - channel=uma scheme=wideband slots=[4,6,8,12,16,20] trials=50
  - channel=uma scheme=oracle_wideband slots=[4,6,8,12,16,20] trials=200

published:
  - scheme=1 system.antennas=16 system.subcarriers=1 slots=[30,40,46,50,58,70] trials=1000
figure5:
  - figure=5 trials=200
figure6:
  - figure=6 trials=200
figure8:
  - figure=8 trials=200
figure10:
  - figure=10 scheme=[1,2] trials=200
  - figure=10 scheme=[3,4] trials=50
figure12:
  - figure=12 trials=100
table1:
  - table=1 trials=200
claims:
  - scheme=1 system.antennas=16 system.subcarriers=1 slots=58 trials=6000
  - scheme=gsp system.antennas=16 system.subcarriers=1 slots=[64,72] trials=3000
  - >-
    scheme=gsp scheme.second_pass=false label=plain_gsp system.antennas=16 system.subcarriers=1
    slots=[72,80] trials=3000
  - scheme=turbo scheme.detect_on=8 system.subcarriers=64 slots=24 trials=50
shortcuts: # beside figure10
  - scheme=turbo scheme.patience=2 slots=16 trials=50
  - scheme=adaptive scheme.patience=2 scheme.warm_start=true trials=50

near_far:
  - scenario=near_far scheme=[ep,covariance,mmv_amp] slots=[50,70,90,110] trials=200
crowded:
  - scenario=crowded scheme=[ep,covariance,mmv_amp] system.snr_db=[-20,-15,-10,0] trials=50
spread:
  - >-
    scenario=spread scheme=[ep,covariance,mmv_amp] system.antennas=[20,30,40,60]
    trials=400 until.erroneous_frames=200
cell_free:
  - >-
    scenario=cell_free scheme=[ep,mmv_amp] slots=[20,30,45,60] gains=[false,true]
    noise_variance=false trials=100 until.erroneous_frames=50
planar:
  - scenario=planar scheme=[ep,covariance] slots=[8,12,16] trials=200
  - scenario=planar scheme=turbo slots=[8,12,16] trials=50
few_rays: # beside the benchmark's table
  - >-
    scheme=turbo channel=one_ring channel.min_paths=1 channel.max_paths=4
    system.array.rows=8 slots=8 trials=50

ep:
  - scheme=[ep,oracle_mmse] slots=[8,10,12,24] trials=200
  - scheme=[ep,oracle_mmse] slots=12 system.snr_db=0 trials=200
  - scheme=[ep,oracle_mmse] slots=4 system.subcarriers=64 trials=200
  - scheme=[ep,oracle_mmse] slots=46 system.antennas=16 system.subcarriers=1 trials=200
unseen:
  - scheme=[ep,covariance] channel=umi system.pilot_type=zadoff_chu slots=10 trials=200
  - scheme=turbo channel=umi system.pilot_type=zadoff_chu slots=10 trials=50
ep_versus_turbo: # beside versus_turbo
  - scheme=ep channel=one_ring slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=ep channel=uma slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=ep channel=umi slots=[12,24] system.snr_db=[30,5] trials=200
power_spread:
  - >-
    scheme=[ep,covariance] channel=one_ring slots=[10,32] trials=200
    system.power_spread_db=15 system.snr_db=20
  - scheme=turbo channel=one_ring slots=[10,32] trials=50 system.power_spread_db=15 system.snr_db=20
  - >-
    scheme=[ep,covariance] channel=uma slots=[10,32] trials=200
    system.power_spread_db=15 system.snr_db=20
  - scheme=turbo channel=uma slots=[10,32] trials=50 system.power_spread_db=15 system.snr_db=20
  - >-
    scheme=[ep,covariance] channel=umi slots=[10,32] trials=200
    system.power_spread_db=15 system.snr_db=20
  - scheme=turbo channel=umi slots=[10,32] trials=50 system.power_spread_db=15 system.snr_db=20
adaptive:
  - scheme=[adaptive_ep,adaptive_wideband] trials=50

fault_sizes:
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.frequency_offset.turns=[0,0.01,0.03,0.05,0.08]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.common_offset.turns=[0.01,0.03,0.1,0.4]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.antenna_gains.gain_db=[0,1,2,4,6]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.dc_offset.level_db=[-20,-10,3,20]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.impulses.level_db=[-5,5,15,30]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.interferer.level_db=[-20,-10,0,10,25]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.burst.level_db=[-10,5,20,35]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.tone.level_db=[-15,-5,5,15,30]
  - >-
    scheme=[ep,neural_amp] slots=14 system.snr_db=20 trials=20
    impairments.adc.bits=[1,2,3,4,6]

required:
  - >-
    scheme=[turbo,covariance,ep,wideband] required=slots target.pe=0.01 between=[1,40] trials=150
    system.users=200 system.antennas=32 system.subcarriers=4 system.snr_db=20
    system.active=[10,20,30,40]

packets:
  - scheme=ep system.snr_db=20 decoder=[lmmse,joint] slots=6 trials=100
  - scheme=wideband system.snr_db=20 decoder=[lmmse,joint] slots=4 trials=100
  - scheme=ep system.snr_db=20 decoder=[lmmse,joint] slots=[4,5,8,10,12,16] trials=25
  - scheme=wideband system.snr_db=20 decoder=[lmmse,joint] slots=[2,3,6,8] trials=16
  - scheme=ep system.snr_db=20 decoder=oracle slots=[2,4,6,8,12,16] trials=16
packets_elsewhere:
  - scheme=ep system.snr_db=20 decoder=[lmmse,joint] channel=uma slots=[6,10] trials=100
  - scheme=ep system.snr_db=20 decoder=[lmmse,joint] channel=umi slots=[12,16] trials=100
  - >-
    scheme=ep system.snr_db=20 decoder=[lmmse,joint] slots=[6,12] trials=100
    channel=one_ring channel.min_paths=1 channel.max_paths=4
  - >-
    scheme=ep system.snr_db=20 decoder=joint slots=[6,8] trials=100
    impairments.frequency_offset.turns=0.01
  - scheme=ep system.snr_db=20 decoder=joint slots=8 system.active=[0,120,250] trials=16

unsourced:
  - scenario=unsourced system.active=100 system.ebn0_db=-12.8 trials=150
  - scenario=unsourced system.active=200 system.ebn0_db=-12.6 trials=150
  - scenario=unsourced system.active=300 system.ebn0_db=-12.35 trials=34
  - scenario=unsourced system.active=400 system.ebn0_db=-12.1 trials=150
  - scenario=unsourced system.active=500 system.ebn0_db=-11.85 trials=20
  - scenario=unsourced system.active=600 system.ebn0_db=-11.6 trials=150
  - scenario=unsourced system.active=700 system.ebn0_db=-11.25 trials=15
  - scenario=unsourced system.active=800 system.ebn0_db=-10.9 trials=150
  - scenario=unsourced system.active=1000 system.ebn0_db=[-11.4,-11] trials=10
  - scenario=unsourced system.active=1200 system.ebn0_db=[-10.2,-9.8] trials=9
  - scenario=unsourced scheme=ccs system.ebn0_db=[-7,-5,-3] trials=4
unsourced_required:
  - >-
    scenario=unsourced required=ebn0_db target.pe=0.05 between=[-14,-10.9] trials=20
    system.active=[100,200,400,600,800]
unsourced_settings:
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=25 scheme.active=[333,400,500]
  - scenario=unsourced system.active=400 system.ebn0_db=[-13,-12.7] trials=25 noise_variance=true
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.pilot_uses=[400,1200]
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.pilot_energy=[0.18,0.34]
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.pilot_bits=[14,18]
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.symbols=[64,256]
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.list_size=[8,32]
  - scenario=unsourced system.active=400 system.ebn0_db=-12.7 trials=12 settings.check_bits=[6,16]

versus_turbo:
  - scheme=turbo slots=[12,24] system.snr_db=[30,5] trials=100
  - scheme=turbo channel=one_ring slots=[12,24] system.snr_db=[30,5] trials=100
  - scheme=turbo channel=uma slots=[12,24] system.snr_db=[30,5] trials=100
  - scheme=turbo channel=umi slots=[12,24] system.snr_db=[30,5] trials=100
  - scheme=turbo channel=uma slots=18 system.snr_db=15 trials=100
  - scheme=[neural_amp,learned_turbo] slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=neural_amp slots=15 trials=200
  - scheme=neural_amp channel=one_ring slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=neural_amp channel=uma slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=neural_amp channel=umi slots=[12,24] system.snr_db=[30,5] trials=200
  - scheme=neural_amp channel=uma slots=18 system.snr_db=15 trials=200
off_ground:
  - scheme=neural_amp slots=[4,6] trials=200
  - scheme=neural_amp channel=rayleigh slots=12 trials=200
  - scheme=neural_amp system.power_spread_db=40 slots=12 trials=200
  - scheme=neural_amp system.active=150 slots=12 trials=200
lamp:
  - >-
    scheme=[spatial,lamp] scheme.iterations=20 slots=58 system.antennas=16 system.subcarriers=1
    system.pilot_seed=0 trials=256
learned_spatial:
  - >-
    scheme=[spatial,learned_spatial] system.antennas=16 system.subcarriers=1 slots=[58,64,80]
    system.snr_db=[15,30] trials=512
learned_turbo: # beside figure10
  - scheme=learned_turbo slots=[14,16,18,20] trials=200

time_large:
  - scheme=[turbo,wideband,mmv_amp] slots=12 trials=50
  - >-
    scheme=[1,2,learned_spatial,learned_turbo,neural_amp,ep,covariance,somp,gsp,dsamp,oracle_ls,oracle_mmse]
    slots=12 trials=200
time_small:
  - >-
    scheme=[1,2,3,learned_spatial,learned_turbo,neural_amp,lamp,ep,covariance,mmv_amp,somp,gsp,dsamp,oracle_ls,oracle_mmse]
    system.antennas=16 system.subcarriers=1 system.pilot_seed=0 slots=58 trials=200
