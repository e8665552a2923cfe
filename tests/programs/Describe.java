// Opens each file as plain ImageJ does, prints what ImageJ makes of it as a line of JSON, and saves its samples.
import ij.CompositeImage;
import ij.ImagePlus;
import ij.io.Opener;
import ij.measure.Calibration;
import java.io.BufferedOutputStream;
import java.io.DataOutputStream;
import java.io.FileOutputStream;
import java.util.Arrays;

public class Describe {
    public static void main(String[] paths) throws Exception {
        for (String path : paths) {
            System.out.println("RESULT " + describe(new Opener().openImage(path), path));
        }
    }

    static String describe(ImagePlus image, String path) throws Exception {
        if (image == null) return "null";
        try (var out = new DataOutputStream(new BufferedOutputStream(new FileOutputStream(path + ".samples")))) {
            for (int plane = 1; plane <= image.getStackSize(); plane++) {
                var samples = image.getStack().getProcessor(plane);
                for (int channel = 0; channel < samples.getNChannels(); channel++) {
                    for (float sample : (float[]) samples.toFloat(channel, null).getPixels()) out.writeFloat(sample);
                }
            }
        }
        image.updateImage();  // a composite takes on its ranges when it is first drawn
        Calibration scale = image.getCalibration();
        return String.format(
            "{\"xyczt\": %s, \"composite\": %b, \"range\": [%s, %s], \"steps\": [%s, %s, %s, %s], \"unit\": \"%s\","
                + " \"origin\": [%s, %s, %s]}",
            Arrays.toString(image.getDimensions()), image.getCompositeMode() == CompositeImage.COMPOSITE,
            image.getDisplayRangeMin(), image.getDisplayRangeMax(),
            scale.frameInterval, scale.pixelDepth, scale.pixelHeight, scale.pixelWidth,
            scale.getUnit().replace("\u00b5m", "micron"), scale.getZ(0), scale.getY(0), scale.getX(0));
    }
}
