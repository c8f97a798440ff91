static float curve_size(const PREFIX_curve *curve)
{
    return (float)curve->count * curve->width + curve->fill;
}

static void blend(float *row, const float *from, const float *to, float share)
{
    for (int s = 0; s < 3; s++) {
        row[s] = from[s] + share * (to[s] - from[s]);
    }
}

/* Append a straight line that spans `length` of the axis, but only its shares `begin` to `end`. */
static void curve_add(PREFIX_curve *curve, float first_width, const float *from, const float *to,
                      float length, float begin, float end)
{
    float row[3], left = (end - begin) * length;
    if (left > 0.0f && curve->width == 0.0f) {
        curve->width = first_width;
        blend(curve->origin, from, to, begin);
    }
    while (left > 0.0f) {
        if (curve->count == BINS) {
            for (int bin = 0; bin < BINS; bin++) {
                for (int s = 0; s < 3; s++) {
                    curve->sums[bin][s] =
                        bin < BINS / 2 ? curve->sums[2 * bin][s] + curve->sums[2 * bin + 1][s] : 0.0f;
                }
            }
            curve->count = BINS / 2;
            curve->width *= 2.0f;
        }
        const float room = curve->width - curve->fill, step = fminf(left, room);
        blend(row, from, to, end - (left - step / 2.0f) / length);
        for (int s = 0; s < 3; s++) {
            curve->sums[curve->count][s] += step * (row[s] - curve->origin[s]);
        }
        curve->count += step == room;
        curve->fill = step == room ? 0.0f : curve->fill + step;
        left -= step;
    }
}

/* The means of one signal over equal parts, into every sixth place of `means`. */
static void curve_means(const PREFIX_curve *curve, int signal, float *means)
{
    const float size = curve_size(curve);
    const int last = curve->fill > 0.0f ? curve->count : curve->count - 1;
    float taken = 0.0f; /* of the bin in which the part before has ended */
    int bin = 0;
    for (int part = 0; part < PARTS; part++) {
        const float edge = size * (float)(part + 1) / PARTS;
        float sum = -taken;
        for (; bin < last && (float)(bin + 1) * curve->width <= edge; bin++) {
            sum += curve->sums[bin][signal];
        }
        const float span = bin == curve->count ? curve->fill : curve->width;
        taken = curve->sums[bin][signal] * (edge - (float)bin * curve->width) / span;
        means[6 * part] = curve->origin[signal] + (sum + taken) * PARTS / size;
    }
}

/* The share of a line at which its voltage is first over `volt`, from `begin` on. */
static float first_over(const float *from, const float *to, float begin, float volt)
{
    if (from[0] + begin * (to[0] - from[0]) > volt) {
        return begin;
    }
    return to[0] > volt ? (volt - from[0]) / (to[0] - from[0]) : INFINITY;
}

static void add_to_charge(PREFIX_state *state, float elapsed_s, const float *row)
{
    const float *last = state->last, passed = state->passed;
    const float length = elapsed_s * (last[1] + row[1]) / (72.0f * RATED_AH);
    state->passed += length;
    if (state->passed >= MIN_CHARGE_PERCENT && passed < MIN_CHARGE_PERCENT) {
        /* Only now is it a charge, and not braking. It replaces the one before. */
        memset(&state->rest, 0, sizeof state->rest);
        if (state->settling > 0.0f) {
            memset(&state->charge, 0, sizeof state->charge);
        }
    }
    if (state->charge_ended || state->passed <= state->settling) {
        return;
    }
    float begin = passed < state->settling ? (state->settling - passed) / length : 0.0f;
    if (state->charge.width == 0.0f) {
        begin = first_over(last, row, begin, LOW_VOLT);
    }
    if (begin <= 1.0f) {
        const float room = (MAX_PERCENT - curve_size(&state->charge)) / length;
        const float end = fminf(first_over(last, row, begin, HIGH_VOLT), begin + room);
        curve_add(&state->charge, MIN_PERCENT / FIRST_BINS, last, row, length, begin, fminf(end, 1.0f));
        state->charge_ended = end <= 1.0f;
    }
}

static void add_to_rest(PREFIX_state *state, float elapsed_s, const float *row)
{
    const float *from = state->charging ? row : state->last; /* the first row stands for earlier */
    const float before_s = state->paused_s - elapsed_s;
    const int jumps = state->paused_s >= REST_FROM_S + MIN_RESTED_S &&
                      fabsf(row[0] - from[0]) > REST_JUMP_VOLT + REST_DRIFT_VOLT_PER_S * elapsed_s;
    if (jumps || (state->charging && elapsed_s > 2.0f * REST_FROM_S)) {
        state->in_rest = 0;
    } else if (elapsed_s > 0.0f) {
        const float begin = fmaxf((REST_FROM_S - before_s) / elapsed_s, 0.0f);
        const float end = fminf((REST_FROM_S + MAX_RESTED_S - before_s) / elapsed_s, 1.0f);
        curve_add(&state->rest, MIN_RESTED_S / FIRST_BINS, from, row, elapsed_s, begin, end);
    }
}

static void add_row(PREFIX_state *state, float elapsed_s, const float *row)
{
    elapsed_s += state->waited_s;
    if (!(isfinite(row[0]) && isfinite(row[1]) && isfinite(row[2]))) {
        state->waited_s = elapsed_s;
        return;
    }
    const int gap = !(state->has_last && elapsed_s >= 0.0f && elapsed_s <= MAX_GAP_S);
    const int charges = row[1] > REST_C_RATE * RATED_AH, discharges = row[1] < -REST_C_RATE * RATED_AH;
    state->paused_s += gap ? 0.0f : elapsed_s;
    if (gap || discharges || (!state->charging && state->paused_s > MAX_PAUSE_S)) {
        state->in_charge = 0;
    }
    if (charges) {
        if (!state->in_charge) {
            state->passed = 0.0f;
            state->settling = gap ? 0.0f : SETTLING_PERCENT;
            state->charge_ended = 0;
            if (gap) {
                memset(&state->charge, 0, sizeof state->charge);
            }
        } else if (state->charging) {
            add_to_charge(state, elapsed_s, row);
        }
        state->in_charge = 1;
        state->in_rest = state->passed >= MIN_CHARGE_PERCENT && row[1] <= FULL_C_RATE * RATED_AH;
        state->paused_s = 0.0f;
    } else if (gap || discharges) {
        state->in_rest = 0;
    } else if (state->in_rest) {
        add_to_rest(state, elapsed_s, row);
    }
    memcpy(state->last, row, sizeof state->last);
    state->waited_s = 0.0f;
    state->has_last = 1;
    state->charging = charges;
}

static int make_inputs(const PREFIX_state *state, float *inputs)
{
    const float percent = curve_size(&state->charge), rested_s = curve_size(&state->rest);
    const float rest_volt = state->rest.origin[0];
    const int has_piece = percent >= MIN_PERCENT;
    const int has_rest = rested_s > MIN_RESTED_S - 0.01f && rest_volt >= REST_LOW_VOLT && rest_volt <= REST_HIGH_VOLT;
    memset(inputs, 0, 6 * PARTS * sizeof *inputs);
    if (has_rest) {
        curve_means(&state->rest, 0, inputs + 4);
        curve_means(&state->rest, 2, inputs + 2);
    }
    for (int signal = 0; has_piece && signal < 3; signal++) {
        curve_means(&state->charge, signal, inputs + signal);
    }
    for (int part = 0; part < PARTS; part++) {
        inputs[6 * part + 3] = has_piece ? percent * (float)(part + 1) / PARTS : 0.0f;
        inputs[6 * part + 5] = has_rest ? rested_s * (float)(part + 1) / PARTS : 0.0f;
    }
    return has_piece || has_rest;
}
