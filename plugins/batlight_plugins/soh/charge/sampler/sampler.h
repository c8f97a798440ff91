/* Voltage, current and temperature, summed over bins of an axis. Full bins merge in pairs. */
typedef struct {
    float sums[BINS][3]; /* of the differences from `origin`, which keeps their precision */
    float origin[3];
    float width; /* of a bin; 0 while the curve is empty */
    float fill;  /* of the bin that is open */
    int count;   /* of the full bins */
} PREFIX_curve;

/* All that is remembered of one cell. It holds no pointer, so it may be copied or saved. */
typedef struct {
    PREFIX_curve charge; /* over the charge, in percent of the rated capacity */
    PREFIX_curve rest;   /* over the time, in seconds */
    float last[3];       /* the row before */
    float waited_s;      /* since the row before, if the rows after it were not complete */
    float paused_s;      /* since the last row that charged */
    float passed;        /* the percent that this charge has passed */
    float settling;      /* the percent at its start that are skipped */
    int has_last, charging, in_charge, in_rest, charge_ended;
} PREFIX_state;
