/* Counts the instructions and the stack of a step on the test vectors, and prints JSON. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>

#include "model.h"
#include "test_vectors.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010)
enum { CONTROL, RELOAD, COUNT };
enum { TICK_MASK = 0xFFFFFF, INSTRUCTIONS_PER_TICK = 40 }; /* with -icount shift=0 */
enum { PAINTED_WORDS = 1 << 17 };
#define PAINT 0xA5C3F00Du

static batlight_state cell;

int main(void)
{
    volatile uint32_t *stack;
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (int word = 1; word <= PAINTED_WORDS; word++) {
        stack[-word] = PAINT;
    }
    SYSTICK[RELOAD] = TICK_MASK;
    SYSTICK[COUNT] = 0;
    SYSTICK[CONTROL] = 5; /* on, from the processor's clock, with no interrupt */

    unsigned long most = 0, total = 0;
    int wrong = 0;
    batlight_reset(&cell);
    for (int sample = 0; sample < TEST_SAMPLES; sample++) {
        const uint32_t before = SYSTICK[COUNT];
        const float soc_percent = batlight_step_after(&cell, TEST_ELAPSED_S[sample], TEST_INPUTS[sample]);
        const uint32_t ticks = (before - SYSTICK[COUNT]) & TICK_MASK;
        const float elapsed_s = TEST_ELAPSED_S[sample];
        /* A late sample may complete several steps. */
        if (elapsed_s <= BATLIGHT_CALLS_PER_RUN * BATLIGHT_PERIOD_S || elapsed_s > BATLIGHT_MAX_GAP_S) {
            most = ticks > most ? ticks : most;
        }
        total += ticks;
        wrong += !(fabsf(soc_percent - TEST_SOC_PERCENT[sample]) <= 0.01f);
    }
#ifdef BATLIGHT_HAS_LIMITS
    const uint32_t before = SYSTICK[COUNT];
    wrong += !(batlight_read_limits(&cell).energy_watt_hour >= 0.0f);
    const unsigned long limits = (before - SYSTICK[COUNT]) & TICK_MASK;
#else
    const unsigned long limits = 0;
#endif
    int words = PAINTED_WORDS;
    while (stack[-words] == PAINT) {
        words--;
    }
    printf("{\"most_instructions\": %lu, \"mean_instructions\": %lu, \"stack_bytes\": %d, "
           "\"state_bytes\": %d, \"limits_instructions\": %lu}\n",
           most * INSTRUCTIONS_PER_TICK, total / TEST_SAMPLES * INSTRUCTIONS_PER_TICK, 4 * words,
           (int)sizeof cell, limits * INSTRUCTIONS_PER_TICK);
    return wrong > 0;
}
