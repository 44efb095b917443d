defaults:
  - default

app_name: irsfd
template: |-
  irsfd: Monte Carlo simulation of robust beamforming in IRS-aided full-duplex MIMO
  (arXiv:2308.08016). It writes summary.csv and figures with 95 % confidence bands.

  Usage: irsfd [settings.yaml] [key=value ...]

  Examples
    irsfd scenario=downlink                     four users and an IRS, in dBm and metres
    irsfd                                       the paper's rate against SNR
    irsfd experiment=wsr_vs_rho drops=2000      the paper's rate against CSI error
    irsfd 'snr_db=[0,10,20]' irs_size=16x16     your own points (quote lists in zsh)
    irsfd schemes=FD-IRS-RB scenario.si_db=20   one scheme, more self-interference
    irsfd solver=accelerated                    the paper's figure, run to convergence
    irsfd half_width=0.1 drops=1e4              as many drops as the intervals need
    irsfd -m snr_db=0,10 rho=0.1,0.4            a job for each point; one summary.csv
    irsfd channels=file channels.path=my.mat    your own channels
    irsfd 'rho=[0.1,1]' experiment.by=rho       both values in one figure
    irsfd experiment=jiang scenario.nmse_db=-10 another paper's system, in dBm, with errors
    irsfd hardware.phase_bits=2                 real hardware (docs/hardware.md)
    irsfd hardware.group_size=4                 another surface (docs/surfaces.md)
    irsfd scenario.pilot_frames=40              errors from pilots (docs/knowledge.md)
    irsfd scenario.paths=4                      another channel model (docs/channel_models.md)
    irsfd objective=max_min                     another objective (docs/objectives.md)
    irsfd scenario=blocked                      weak direct links
    irsfd experiment=bounds --cfg job           show every setting, and run nothing

  The same command again resumes. More drops, points or schemes compute only what is new.

  Other commands (each has its own --help)
    irsfd describe ...    print the link budget of these settings, and draw the layout
    irsfd picture ...     draw the beam patterns and the power map of one drop's design
    irsfd inspect FILE    show what a channel file holds, and how it would be read
    irsfd export FILE     save drops and designs as .npz or .mat
    irsfd score ...       check a design made elsewhere, and compare it with ours
    irsfd redraw FOLDER   make the tables and figures again, without simulating
    irsfd benchmark       measure throughput on this device

  Experiments
    wsr_vs_snr        eight schemes against SNR (the default)
    wsr_vs_rho        eight schemes against the CSI error scale
    wsr_vs_irs_size   eight schemes, from 16 to 1024 elements
    convergence       the bound against the solver's iterations
    bounds            the four metrics against SNR
    rate_cdf          the distribution of the rate over drops
    wsr_vs_users      the rate against the users in each direction
    wsr_vs_si         the rate against residual self-interference
    rate_region       the downlink's rate against the uplink's
    zhao, jiang,      other papers' scenarios, under their published points
    perovic
    abeywickrama_elements, abeywickrama_bits
                      the same, for lossy elements
    zhao_groups, yahya
                      the same, for beyond-diagonal surfaces
    li_star           the four kinds of STAR surface
    one_vs_two_irs    one large IRS against two smaller ones
    double_reflection the same, where waves pass from one to the other
    baselines         zero forcing, WMMSE and other usual methods beside ours
    gain_vs_spacing   ever smaller elements on one area
    coverage_in_umi   coverage against distance at 28 GHz, with 3GPP's path loss
    reciprocity       what non-reciprocal groups gain in full duplex
    wsr_vs_bits, wsr_vs_phase_noise
                      real elements, with designs aware and unaware of them
    duplex_vs_si      full against half duplex, with cancellation and distortion
    active_vs_passive the two kinds of surface, at one total power
    wu_zhang          the least power for a target, against the distance
    efficiency_vs_irs_size
                      energy efficiency, with its peak
    price_of_fairness what fair objectives cost in full duplex
    outage_vs_errors  robust and naive designs against the error level
    rate_under_errors a user's true rate under the naive, the mean's and the outage design
    price_of_outage   what a target of 1 % outage costs in full duplex
    zhou_outage, zhou_worst_case, zhou_elements
                      the least power for an outage or the worst case, under published points
    yu_secrecy        the secrecy rate, under published points
    secrecy_with_jamming
                      secrecy in full duplex, against the eavesdropper's channel errors
    rate_energy_region, rate_vs_beam_gain
                      the harvested power, or the gain on a radar's targets, against the rate
    luo_mao           linear precoding, NOMA and rate splitting, under published points
    access_under_errors
                      those and orthogonal access against the SNR, with channel errors
    access_in_full_duplex
                      what SIC and rate splitting add to the paper's system
    irs_between_cells the rate against the IRS's place between two cells
    cell_free         joint transmission against small cells, with and without IRSs
    zhao_interference an interference channel, under published points
    jiang_pilots      the rate against the pilots, under published points
    training_length   the same, where the pilots take time
    statistical_phases
                      phases from statistics or from each fading, against the coherence time
    wsr_vs_pilots     the paper's system, with the errors of a real estimator
    gain_vs_bandwidth one surface for all subcarriers, as the band grows
    one_point         no sweep of its own (the default with channels=file)

  Main settings (a list of values gives a point for each)
    snr_db        power over noise at the reference gain, in dB
    rho           the CSI error variance is rho / SNR^0.6 of each link's gain
    irs_size      10x10, or a count of elements
    schemes       all, or some of {FD,HD}-{IRS,No-IRS}-{RB,Non-RB}: full or half duplex,
                  with or without the IRS, robust to the errors or not.
                  FD-Random-IRS-RB and its like keep random phases, and
                  FD-Statistical-IRS-RB designs them for the mean fading, and
                  FD-Centre-IRS-RB for the middle subcarrier. FD-IRS-Perfect-CSI
                  is designed on the true channels. With one direction,
                  the default is IRS, random-phases and no-IRS
    objective     sum_rate, max_min, proportional_fair, energy_efficiency, least_power,
                  or module.function; objective.min_rate_dl=2 asks for a least rate
    solver        accelerated, ewmmse (the paper's, and the default for its two figures),
                  matched_filter, zero_forcing, regularised_zero_forcing, wmmse,
                  projected_gradient, sdr, or module.function for your own
    drops         random placements and channel estimates for each point
    own_metrics   module.function: your own metric, of a drop's problem and design
    keep_designs  true keeps every drop's design in the store
    error_draws   draws of the true channels for each drop
    seed          the same seed gives the same drops
    precision     single or double
    chunk_size    drops computed at once; null suits the device
    output        the folder for everything that is written

  All settings, as they stand for this command (docs/settings.md describes them)

  $CONFIG
  Hydra's own flags: irsfd --hydra-help
