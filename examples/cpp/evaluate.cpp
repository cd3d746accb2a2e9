// Prints −log L of one event at one hypothesis, and then its gradient.
//
//   rayfree export MODEL --out librayfree.so
//   c++ evaluate.cpp -I. -L. -lrayfree -Wl,-rpath,"$PWD" -o evaluate
//   ./evaluate PARAMETER... < hits.txt
//
// Each line of hits.txt has a sensor's id, a time in ns and a charge.

#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <memory>
#include <vector>

#include "librayfree.h"

int main(int argc, char **argv) {
    if (argc != 1 + RAYFREE_PARAMETERS) {
        std::cerr << "give the " << RAYFREE_PARAMETERS << " parameters that librayfree.h lists\n";
        return 2;
    }
    double parameters[RAYFREE_PARAMETERS];
    for (int n = 0; n < RAYFREE_PARAMETERS; n++) parameters[n] = std::atof(argv[n + 1]);

    std::vector<int64_t> sensors;
    std::vector<double> times;
    std::vector<double> charges;
    int64_t sensor;
    double time;
    double charge;
    while (std::cin >> sensor >> time >> charge) {
        sensors.push_back(sensor);
        times.push_back(time);
        charges.push_back(charge);
    }

    std::unique_ptr<rayfree_event, decltype(&rayfree_event_free)> event(
        rayfree_event_new(sensors.size(), sensors.data(), times.data(), charges.data(), 0, nullptr),
        rayfree_event_free);
    if (!event) {
        std::cerr << "a hit has an unknown sensor, or an impossible time or charge\n";
        return 2;
    }

    // A minimiser such as Minuit or NLopt would make this call again and again.
    double gradient[RAYFREE_PARAMETERS];
    double nll = rayfree_nll(event.get(), 0, parameters, gradient);

    std::printf("%.9g\n", nll);
    for (double slope : gradient) std::printf("%.9g\n", slope);
}
