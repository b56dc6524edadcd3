// Euler's method for dx = (x - x^3 + 0.05) dt + 0.3 dW, with A = the integral of x.
// Arguments: walkers, steps, and the length of a step. Prints the mean rate and the CPU seconds.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <random>
#include <vector>

int main(int, char** argv) {
    const int walkers = std::atoi(argv[1]), steps = std::atoi(argv[2]);
    const double step = std::atof(argv[3]), kick = 0.3 * std::sqrt(step);
    std::mt19937_64 random(1);
    std::normal_distribution<double> normal;
    std::vector<double> states(walkers, 1.0), totals(walkers, 0.0);
    const std::clock_t began = std::clock();
    // Walkers are the inner loop, so that none waits for its own last step.
    for (int n = 0; n < steps; ++n)
        for (int i = 0; i < walkers; ++i) {
            const double x = states[i];
            totals[i] += x * step;
            states[i] = x + (x - x * x * x + 0.05) * step + kick * normal(random);
        }
    const double seconds = double(std::clock() - began) / CLOCKS_PER_SEC;
    double total = 0;
    for (double each : totals) total += each;
    std::printf("%.6f %.6f\n", total / walkers / steps / step, seconds);
}
